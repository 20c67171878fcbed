"""A digital scanner. It shares no sign or PSF code with the rest of psfprep, or the tests would prove nothing."""
