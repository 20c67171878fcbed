"""Gradient non-linearity: the files that describe a coil, and images brought to one another's state."""
