"""Scripts that run other tools, in those tools' own environments."""
