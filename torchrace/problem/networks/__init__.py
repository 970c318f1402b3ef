"""A prior on a network's outputs, as a Gaussian of low rank on the weights of its last layer."""
