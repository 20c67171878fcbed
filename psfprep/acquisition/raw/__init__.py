"""The formats of raw data, and what each readout in them is."""
