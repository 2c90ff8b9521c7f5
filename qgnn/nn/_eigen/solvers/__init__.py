"""The optimisers and eigensolvers behind eigenmaps, spectra and locally linear embedding.

``problem`` defines the eigenproblem. ``exact`` solves it from simulated amplitudes, and
``measured`` from a backend's answers.
"""
