"""Cheaper circuits on one more register, "work", which starts and ends at zero."""
