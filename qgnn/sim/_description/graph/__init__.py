"""Circuits with one qubit for each node, and their light cones."""
