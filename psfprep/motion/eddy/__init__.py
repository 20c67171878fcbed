"""A field for each volume, from a diffusion run's eddy currents."""
