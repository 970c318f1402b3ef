"""Models that integrate from an initial state, and return time-averaged statistics or a path."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.kernels import dispatch
from torchrace.kernels.draws import KEY_WORDS, new_keys
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import BuiltIn, System, built_in
from torchrace.models.base import Model
from torchrace.models.batching import RunsModule
from torchrace.models.parameterizations import ModuleForcing, Parameterization

Statistics = Literal["mean", "mean_sd", "mean_covariance"]


@dataclass(frozen=True)
class InitialState:
    mean: Tensor  # [n_z]
    factor: Tensor  # [n_z] standard deviations, or [n_z, n_z] times standard normal noise


class OdeModel(Model):
    """The draw of a run is its initial state; and if it is `keyed`, then its key for `Draws`."""

    differentiable, keyed = True, False
    remedy = "If runs blow up, a smaller `model.dt` may help."
    initial_state: InitialState  # set once the attractor is known

    def __init__(
        self,
        system: System,
        schedule: Schedule,
        statistics: Statistics,
        dtype: torch.dtype,
        backend: str,
    ) -> None:
        self.system, self.size, self.schedule = system, system.size, schedule
        self.statistics, self.dtype, self.backend = statistics, dtype, backend

    @property
    def fused(self) -> bool:  # type: ignore[override]
        if self.backend != "auto" or self.system.name:
            return self.backend in ("auto", *dispatch.FUSED.values())
        like = torch.zeros(0, dtype=self.dtype)
        return dispatch.choose(self.system, "numba", like).kernel is not None

    @property
    def draws_itself(self) -> bool:
        """Whether two runs from one state may differ."""
        return self.keyed

    @abstractmethod
    def integrate(self, parameters: Tensor, states: Tensor, keys: Tensor) -> Moments:
        """From `[count, n_u]` parameters and `[count, n_z]` states of the same dtype."""

    def run_from(self, parameters: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Outputs `[count, n_d]` and final states `[count, n_z]`."""
        states, keys = draws.to(parameters.dtype).tensor_split([self.size], 1)
        keys = keys if keys.shape[1] else keys.new_zeros(len(keys), KEY_WORDS)
        mean, second, final_state = self.integrate(parameters, states, keys)
        if self.statistics == "mean":
            return mean, final_state
        if self.statistics == "mean_sd":
            # A state at rest has no spread; the floor keeps the root's derivative finite there.
            second = second.clamp_min(torch.finfo(second.dtype).tiny).sqrt()
        return torch.cat([mean, second], 1), final_state

    def initial_states(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """The draws, with the module's own initial state added if it has one."""
        return draws

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return self.run_from(parameters, self.initial_states(parameters, draws))[0]

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
        mean, factor = self.initial_state.mean.to(device), self.initial_state.factor.to(device)
        noise = seeds.normal((count, self.size), generator, device)
        return self.starting(
            mean + (noise * factor if factor.ndim == 1 else noise @ factor.T), generator
        )

    def starting(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """The draws of runs from these `[count, n_z]` states."""
        if not self.keyed:
            return states
        return torch.cat([states.double(), new_keys(len(states), generator, states.device)], 1)


class LorenzModel(OdeModel):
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
        self.scratch_bytes += 4 * size * forcing.layout.size  # hidden layers, generously

    def coefficients(self, parameters: Tensor, keys: Tensor | None = None) -> Tensor:
        return self.forcing(parameters, keys)
