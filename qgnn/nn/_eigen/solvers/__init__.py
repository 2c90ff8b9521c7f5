"""The optimisers and eigensolvers behind eigenmaps, spectra and locally linear embedding.

``problem`` says what is solved. ``exact`` solves it from simulated amplitudes, and ``measured``
from a backend's answers.
"""
