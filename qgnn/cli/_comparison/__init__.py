"""A comparison of a model with its controls and baselines: the rows, the trial and the report."""
