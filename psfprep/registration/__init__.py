"""Rigid registration: a measure, the poses that are allowed, and one optimiser. Arrays only."""
