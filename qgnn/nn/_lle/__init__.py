"""Locally linear embedding after He et al.: variational, and by quantum linear algebra."""
