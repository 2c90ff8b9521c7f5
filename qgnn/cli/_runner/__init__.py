"""Run the fits of a command: in this process, in several, or on a cluster."""
