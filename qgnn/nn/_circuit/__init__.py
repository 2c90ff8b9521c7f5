"""A circuit of your own as a layer."""
