"""What the rest of torchrace needs from a forward model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.layout import Layout
from torchrace.models.modules import FlatModule


class Model(ABC):
    """A run is a function of its parameters and its draw, which holds all of its randomness."""

    dtype: torch.dtype = torch.float64
    layout: Layout | None = None  # None where the prior says what the unknowns are
    module: FlatModule | None = None  # set where the unknowns are a module's parameters
    networks: Mapping[str, FlatModule] = {}  # those that it is handed, by name
    outputs: int | None = None  # n_d, once it is known
    forms = UNKNOWN  # of the observations
    first_error = ""  # why the first failed run of the last batch failed, where that is known
    differentiable = False
    differenced = False  # autograd has failed on it after all, and the user has been told
    random = True  # two runs at the same parameters may differ
    epsilon = torch.finfo(torch.float64).eps  # of its arithmetic, when it is given float64
    remedy = ""  # for runs that blow up, besides a narrower prior
    fused = False  # runs cost microseconds, release the GIL and may overlap
    scratch_bytes = 0  # memory that one run takes, besides its parameters and outputs

    def name_parameters(self, names: Layout) -> None:  # noqa: B027
        """Learn the prior's names, for models that hand their parameters over by name."""

    def expect(self, forms: Forms) -> None:
        """Learn the form of the observations, to put the outputs in."""
        self.forms = forms

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
        """The randomness of `count` runs, `[count, k]`; by default a seed each."""
        return torch.randint(2**31, (count, 1), generator=generator, device=device)

    @abstractmethod
    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """`[count, n_u]` physical parameters -> `[count, n_d]`; a failed run is not finite."""

    def profile(self, parameters: Tensor) -> Tensor | None:
        """The forcing `[count, n_z]` that `[count, n_u]` parameters stand for, if there is one."""
        return None
