"""From a series to a pose and a field for each volume. Arrays only."""
