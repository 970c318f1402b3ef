"""Triton code from a graph."""
