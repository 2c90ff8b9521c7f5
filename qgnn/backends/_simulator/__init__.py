"""The simulator, and the engines among which its plan chooses."""
