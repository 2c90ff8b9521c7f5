"""Quantum spectral clustering: the circuit, its two simulations, counting and hill climbing."""
