"""The quantum graph convolutional layer and its parts."""
