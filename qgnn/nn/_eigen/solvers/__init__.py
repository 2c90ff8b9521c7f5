"""The optimisers and eigensolvers behind eigenmaps, spectra and locally linear embedding.

``problem`` says what is solved. ``exact`` solves it from exact expectation values, and ``measured``
from counts.
"""
