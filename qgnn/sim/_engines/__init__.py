"""The arithmetic of the simulators. A backend's plan decides which of them runs."""
