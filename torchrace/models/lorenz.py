"""The built-in Lorenz systems."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import BuiltIn, built_in
from torchrace.models.base import Batches, OdeModel, Statistics
from torchrace.models.batching import RunsModule
from torchrace.models.parameterizations import Grid, ModuleForcing, Parameterization


class LorenzModel(OdeModel):
    built_in = True

    def __init__(
        self,
        system: BuiltIn,
        size: int,
        schedule: Schedule,
        parameterization: Parameterization,
        dtype: torch.dtype,
        backend: str = "auto",
    ) -> None:
        statistics: Statistics = "mean_covariance" if system == "lorenz63" else "mean_sd"
        super().__init__(built_in(system, size), schedule, statistics, dtype, backend)
        self.parameterization, self.layout = parameterization, parameterization.layout
        self.outputs = 9 if system == "lorenz63" else 2 * size
        self.scratch_bytes = 200 * size

    def coefficients(self, parameters: Tensor, keys: Tensor | None = None) -> Tensor:
        """`[count, n_u]` unknowns -> the `[count, p]` parameters of the tendency."""
        return self.parameterization(parameters).expand(-1, self.size)

    def integrate(self, parameters: Tensor, states: Tensor, keys: Tensor) -> Moments:
        coefficients = self.coefficients(parameters, keys)
        return dispatch.simulate(self.system, coefficients, states, self.schedule, self.backend)

    def profile(self, parameters: Tensor) -> Tensor | None:
        forced = self.system.name == "lorenz96"
        return self.coefficients(parameters.to(self.dtype)) if forced else None


class NeuralLorenz(RunsModule, LorenzModel):
    """Lorenz '96 with a module for its forcing."""

    def __init__(
        self,
        size: int,
        schedule: Schedule,
        forcing: ModuleForcing,
        dtype: torch.dtype,
        backend: str,
    ) -> None:
        super().__init__("lorenz96", size, schedule, forcing, dtype, backend)
        self.forcing, self.module, self.batcher = forcing, forcing.module, forcing.batcher
        self.keyed = forcing.batcher.random
        # This is a generous allowance for hidden layers.
        self.scratch_bytes += 4 * size * forcing.layout.size

    def coefficients(self, parameters: Tensor, keys: Tensor | None = None) -> Tensor:
        forcing: Tensor = self.forcing(parameters, keys)
        return forcing

    def run_together(self, batches: Batches) -> Sequence[Tensor]:
        """The module sees each batch alone."""
        forced = []
        for parameters, draws in batches:
            states, keys = draws.to(parameters.dtype).tensor_split([self.size], 1)
            forced.append((self.coefficients(parameters, keys if self.keyed else None), states))
        return self.on_grid().run_together(forced)

    def on_grid(self) -> LorenzModel:
        """The same system, with the forcing itself as its unknowns."""
        return LorenzModel(
            "lorenz96", self.size, self.schedule, Grid(self.size), self.dtype, self.backend
        )
