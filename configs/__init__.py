"""The shipped configs, which the command line finds by name."""
