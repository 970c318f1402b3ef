"""Vectors and matrices from files as people save them. Importing this does not import torch."""

from torchrace.datafiles.reading import read_array, read_vector

__all__ = ["read_array", "read_vector"]
