"""Geometry, sampling, filters, splines, masks and solvers, with no MRI in them. Arrays only."""
