"""A traced tendency, as a graph of scalar operations."""
