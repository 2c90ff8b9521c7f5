"""The engine for circuits with an angle in each row."""
