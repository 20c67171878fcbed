"""What sidecars and their companions say: readouts, units and gradients."""
