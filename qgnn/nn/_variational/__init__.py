"""The variational solver that eigenmaps, spectra and locally linear embedding share."""
