"""A user's circuit with one qubit for each node."""
