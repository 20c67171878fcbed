"""Files that lie in no dataset, as a second source of a plan."""
