"""The commands: parsing, messages and exit statuses. Heavy imports wait until the arguments are known."""
