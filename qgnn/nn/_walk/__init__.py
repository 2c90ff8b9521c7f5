"""A quantum walk of several particles, after Thabet et al."""
