"""Readers for graphs and points, in files as people really save them."""
