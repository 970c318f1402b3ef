"""Models that integrate an ODE from a random initial state and return time-averaged statistics."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import BuiltIn, System, built_in
from torchrace.models.base import Model
from torchrace.models.modules import FlatModule
from torchrace.models.parameterizations import ModuleForcing, Parameterization

Statistics = Literal["mean", "mean_sd", "mean_covariance"]


@dataclass(frozen=True)
class InitialState:
    mean: Tensor  # [n_z]
    factor: Tensor  # [n_z] standard deviations, or [n_z, n_z] times standard normal noise


class OdeModel(Model):
    """The draw of a run is its initial state."""

    differentiable = True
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
        return dispatch.choose(self.system, "numba", like, self.schedule.dt).kernel is not None

    @abstractmethod
    def coefficients(self, parameters: Tensor) -> Tensor:
        """`[count, n_u]` unknowns -> the `[count, p]` parameters of the tendency."""

    def integrate(self, parameters: Tensor, states: Tensor) -> Moments:
        """From `[count, n_u]` parameters and `[count, n_z]` states of the same dtype."""
        coefficients = self.coefficients(parameters)
        return dispatch.simulate(self.system, coefficients, states, self.schedule, self.backend)

    def run_from(self, parameters: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Statistics `[count, n_d]` and final states `[count, n_z]`."""
        mean, second, final_state = self.integrate(parameters, states.to(parameters.dtype))
        if self.statistics == "mean":
            return mean, final_state
        if self.statistics == "mean_sd":
            # A state at rest has no spread; the floor keeps the root's derivative finite there.
            second = second.clamp_min(torch.finfo(second.dtype).tiny).sqrt()
        return torch.cat([mean, second], 1), final_state

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return self.run_from(parameters, draws)[0]

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
        mean, factor = self.initial_state.mean.to(device), self.initial_state.factor.to(device)
        noise = seeds.normal((count, self.size), generator, device)
        return mean + (noise * factor if factor.ndim == 1 else noise @ factor.T)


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
        if isinstance(parameterization, ModuleForcing):
            self.module = parameterization.module
            self.scratch_bytes += 4 * size * self.layout.size  # hidden layers, generously

    def coefficients(self, parameters: Tensor) -> Tensor:
        return self.parameterization(parameters).expand(-1, self.size)

    def profile(self, parameters: Tensor) -> Tensor | None:
        forced = self.system.name == "lorenz96"
        return self.coefficients(parameters.to(self.dtype)) if forced else None


class CustomDynamics(OdeModel):
    """A user's tendency module, `[n_z] -> [n_z]`, whose trainable parameters are the unknowns."""

    module: FlatModule

    def __init__(
        self,
        module: FlatModule,
        size: int,
        schedule: Schedule,
        statistics: Statistics,
        observables: Callable[[Tensor], Tensor] | None,
        dtype: torch.dtype,
        compiled: bool,
    ) -> None:
        pairs = statistics == "mean_covariance"
        system = System(_Tendency(module), size, module.current_values(), observables, pairs)
        super().__init__(system, schedule, statistics, dtype, "auto" if compiled else "eager")
        self.module, self.layout = module, module.layout
        self.scratch_bytes = size * (400 + 4 * module.layout.size)

    def coefficients(self, parameters: Tensor) -> Tensor:
        self.module.placed_like(parameters)  # a module cannot be converted inside a transform
        return parameters


@dataclass(frozen=True, eq=False)
class _Tendency:
    module: FlatModule

    def __call__(self, values: Tensor, state: Tensor) -> Tensor:
        module, named = self.module.placed_like(values), self.module.layout.split(values)
        slope: Tensor = torch.func.functional_call(module, named, (state,))
        if slope.shape != state.shape:
            raise InputError(
                f"expected the tendency to return shape {list(state.shape)}, "
                f"got {list(slope.shape)}"
            )
        return slope
