"""Circuits with one qubit for each node: their description, light cones and belief propagation."""
