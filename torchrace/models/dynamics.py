"""Models that integrate an ODE from a random initial state and return time-averaged statistics."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.kernels import dispatch, reference
from torchrace.kernels.compiled import compiled_block
from torchrace.kernels.schedule import Moments, Schedule, System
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
        self, size: int, schedule: Schedule, statistics: Statistics, dtype: torch.dtype
    ) -> None:
        self.size, self.schedule, self.statistics, self.dtype = size, schedule, statistics, dtype

    @abstractmethod
    def integrate(self, parameters: Tensor, states: Tensor) -> Moments:
        """From `[count, n_u]` parameters and `[count, n_z]` states of the same dtype."""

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
        system: System,
        size: int,
        schedule: Schedule,
        parameterization: Parameterization,
        dtype: torch.dtype,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            size, schedule, "mean_covariance" if system == "lorenz63" else "mean_sd", dtype
        )
        self.system, self.parameterization, self.backend = system, parameterization, backend
        self.layout = parameterization.layout
        self.fused = backend in ("auto", "numba", "triton")
        self.outputs = 9 if system == "lorenz63" else 2 * size
        self.scratch_bytes = 200 * size
        if isinstance(parameterization, ModuleForcing):
            self.module = parameterization.module
            self.scratch_bytes += 4 * size * self.layout.size  # hidden layers, generously

    def _coefficients(self, parameters: Tensor) -> Tensor:
        return self.parameterization(parameters).expand(-1, self.size)

    def integrate(self, parameters: Tensor, states: Tensor) -> Moments:
        coefficients = self._coefficients(parameters)
        return dispatch.simulate(self.system, coefficients, states, self.schedule, self.backend)

    def profile(self, parameters: Tensor) -> Tensor | None:
        return self._coefficients(parameters.to(self.dtype)) if self.system == "lorenz96" else None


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
        super().__init__(size, schedule, statistics, dtype)
        self.module, self.layout = module, module.layout
        self.observables, self.compiled = observables, compiled
        self.scratch_bytes = size * (400 + 4 * module.layout.size)
        self._tendencies: dict[torch.nn.Module, reference.Tendency] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tendencies": {}}

    def tendency_like(self, parameters: Tensor) -> reference.Tendency:
        """The batched tendency: always the same object, so that it is compiled only once."""
        module, layout = self.module.placed_like(parameters), self.module.layout

        def one_member(values: Tensor, state: Tensor) -> Tensor:
            slope: Tensor = torch.func.functional_call(module, layout.split(values), (state,))
            if slope.shape != state.shape:
                raise InputError(
                    f"expected the tendency to return shape {list(state.shape)}, "
                    f"got {list(slope.shape)}"
                )
            return slope

        return self._tendencies.setdefault(module, torch.vmap(one_member))

    def integrate(self, parameters: Tensor, states: Tensor) -> Moments:
        compiled = self.compiled and not dispatch.differentiating(parameters)
        observables = self.observables
        return reference.integrate(
            self.tendency_like(parameters),
            parameters.contiguous(),
            states.contiguous(),
            self.schedule,
            covariances=self.statistics == "mean_covariance",
            observe=torch.vmap(lambda z: observables(z).flatten()) if observables else None,
            block=compiled_block if compiled else reference.rk4_block,
        )
