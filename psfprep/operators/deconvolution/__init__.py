"""Inverting the imaging of each column, by full matrices or as a band."""
