"""The types that the rest shares, and the analytic point-spread function. Arrays only."""
