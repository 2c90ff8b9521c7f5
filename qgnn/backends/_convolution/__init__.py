"""The request of a graph convolution, as whole circuits and as the simulator's shortcut."""
