"""Simulate circuits on graphs: by state vectors, or by belief propagation."""
