"""CPU code from a graph, and the hand-written kernels that still beat it."""
