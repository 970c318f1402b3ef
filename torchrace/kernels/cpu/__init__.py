"""CPU code from a graph."""
