"""Variational eigenmaps and spectra, and the classifier that acts on an embedding."""
