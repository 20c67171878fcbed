"""Each stage as a plain function from files to files, with no Nipype in it."""
