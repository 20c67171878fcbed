"""From the arrays of a reference to a Distortion, and from there to a pose. Arrays only."""
