"""Helpers that every package needs: checks, the memory limit, files, points, and autograd."""
