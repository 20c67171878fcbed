"""What psfprep saves beside images: operators, changes of the field, and ITK transforms."""
