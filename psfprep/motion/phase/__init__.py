"""A field for each volume, from a complex run's phase."""
