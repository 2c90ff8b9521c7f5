"""Run a circuit with one qubit for each node: whole, as light cones, or by belief propagation."""
