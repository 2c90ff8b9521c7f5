"""Find the gates of a user's circuit, by calling it on a device that only records them."""
