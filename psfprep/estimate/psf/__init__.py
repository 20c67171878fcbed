"""The field from a PSF scan."""
