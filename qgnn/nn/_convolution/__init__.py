"""Quantum graph convolution, after Chen et al.: the layer, the stack and their circuits."""
