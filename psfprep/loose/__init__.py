"""Loose files: laid out as a BIDS dataset for the app, whose results then get their names."""
