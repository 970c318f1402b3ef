"""Arrays and their labels from files as people save them. Importing this does not import torch."""

from torchrace.datafiles.labelled import Labelled
from torchrace.datafiles.reading import Selection, read

__all__ = ["Labelled", "Selection", "read"]
