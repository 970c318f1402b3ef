"""What the rest of torchrace needs from a forward model, and what a model says of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.kernels import dispatch
from torchrace.kernels.draws import KEY_WORDS, new_keys
from torchrace.kernels.reference import products
from torchrace.kernels.residents import resident
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System
from torchrace.models import stiffness
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.layout import Layout
from torchrace.models.modules import FlatModule
from torchrace.models.outcomes import Job, Outcome, Runner
from torchrace.models.plain import PlainCall, Row

Mapper = Callable[[Runner, Sequence[Job]], Iterator[tuple[int, Outcome]]]
"""It runs the jobs somewhere, and yields each one's index and outcome as it ends."""
Batches = Sequence[tuple[Tensor, Tensor]]
"""Each has `[count, n_u]` parameters and their `[count, k]` draws."""


class Model(ABC):
    """A run is a function of its parameters and its draw, which holds all of its randomness.

    Attributes:
        layout: The names of the unknowns; None where the prior says what they are.
        module: The module whose parameters are the unknowns, if there is one.
        networks: The networks that a model without a module is handed, by name.
        forcing: The `ModuleForcing` of a Lorenz system that has one.
        outputs: n_d, once it is known.
        forms: How the observations are arranged, and so how the outputs have to be.
        first_error: Why the first failed run of the last batch failed, where that is known.
        runnable: False if only the user can run it, between `ask` and `tell`.
        built_in: Whether it is one of the Lorenz systems.
        by_member: Whether it runs one member at a time, so that a cluster can share them out.
        mapper: A cluster's way to run such members, in place of the local workers.
        workspace: Where it may keep files between runs; None for a temporary folder.
        takes_batches: Whether the user's own function gets all members at once.
        fused: Whether runs cost microseconds, release the GIL and may overlap.
        random: Whether two runs at the same parameters may differ.
        differentiable: Whether autograd can be expected to follow a run.
        differenced: Whether autograd has failed on it after all, and the user has been told.
        epsilon: The last place of its arithmetic when it is given float64.
        scratch_bytes: The memory that one run takes, besides its parameters and outputs.
    """

    dtype: torch.dtype = torch.float64
    layout: Layout | None = None
    module: FlatModule | None = None
    networks: Mapping[str, FlatModule] = {}
    forcing: Any = None
    outputs: int | None = None
    forms = UNKNOWN
    mapper: Mapper | None = None
    workspace: Path | None = None
    first_error = ""
    runnable = random = True
    built_in = by_member = takes_batches = fused = differentiable = differenced = False
    epsilon = torch.finfo(torch.float64).eps
    scratch_bytes = 0

    @property
    def dynamics(self) -> "OdeModel | None":
        """Its side that has a state and a time step, if it has one."""
        return None

    @property
    def cheap(self) -> bool:
        """Whether it runs in a kernel or as one torch batch, so that runs may be spent freely."""
        return self.runnable and not self.by_member

    def run_bytes(self, values: int) -> int:
        """The memory of one run with so many parameters and outputs, and a copy of each."""
        return self.scratch_bytes + 16 * values

    def remedy(self, parameters: Tensor) -> str:
        """What to try, besides a narrower prior, when runs near these `[n_u]` values blow up."""
        return ""

    def name_parameters(self, names: Layout) -> None:  # noqa: B027
        """Learn the prior's names, for models that hand their parameters over by name."""

    def take_inputs(self, names: Layout) -> None:
        """Learn that these values of a case will follow the parameters of each run."""
        raise InputError("a built-in system takes no inputs; write its tendency as a module")

    def expect(self, forms: Forms) -> None:
        """Learn the form of the observations, to put the outputs in."""
        self.forms = forms

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
        """The randomness of `count` runs, `[count, k]`; by default a seed each."""
        return torch.randint(2**31, (count, 1), generator=generator, device=device)

    @abstractmethod
    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """`[count, n_u]` physical parameters -> `[count, n_d]`; a failed run is not finite.

        Among cases, each row goes on with its case's inputs, and then its times.
        """

    def run_together(self, batches: Batches) -> Sequence[Tensor]:
        """`run` for each batch, in one launch if every run then rounds as it would otherwise."""
        return [self.run(*batch) for batch in batches]

    def returned(self, values: Tensor) -> Any:
        """One run's outputs as the user's code gives them, with their names, shapes and labels."""
        raise NotImplementedError

    def profile(self, parameters: Tensor) -> Tensor | None:
        """The forcing `[count, n_z]` that `[count, n_u]` parameters stand for, if there is one."""
        return None

    def decks(self, parameters: Tensor) -> dict[str, bytes]:
        """By name, the input files that its templates give for `[n_u]` parameters."""
        return {}

    def plain_run(self, values: Tensor, draws: Tensor) -> tuple[PlainCall, Row, float]:
        """A call in which its `module` meets typical inputs, and its share of spin-up."""
        raise NotImplementedError


Statistics = Literal["mean", "mean_sd", "mean_covariance"]


@dataclass(frozen=True)
class InitialState:
    mean: Tensor  # [n_z]
    factor: Tensor  # [n_z] standard deviations, or [n_z, n_z] times standard normal noise


class OdeModel(Model):
    """It integrates from an initial state, and returns time averages or a path.

    The draw of a run is its initial state. If it is `keyed`, a key for `RandomCalls` follows.
    """

    differentiable, keyed = True, False
    initial_state: InitialState  # This is set once the attractor is known.
    impurity = ""  # This says why the user's tendency can have no kernel.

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
        return dispatch.has_kernel(self.system, "auto", torch.zeros(0, dtype=self.dtype))

    @property
    def dynamics(self) -> Self:
        return self

    def returned(self, values: Tensor) -> Any:
        """Only the shapes matter, and those are known without a run."""
        return torch.zeros(self.outputs or 0)

    def fastest_decay(self, parameters: Tensor) -> float:
        """The largest rate of decay at these `[n_u]` values if it is stiff, and otherwise zero."""
        return 0.0

    def remedy(self, parameters: Tensor) -> str:
        stiff = stiffness.advice(self.fastest_decay(parameters), self.schedule.dt)
        return stiff or "If runs blow up, a smaller `model.dt` may help."

    @property
    def takes_time(self) -> bool:
        """Whether its rule is given the time, so that anything may happen between two steps."""
        return False

    def at_half_step(self) -> "OdeModel | None":
        """The same path in twice as many steps; None unless that should give the same outputs."""
        return None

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
        moments = self.integrate(parameters, states, keys)
        return self._outputs(moments), moments.final_state

    def statistics_of(self, record: dict[str, Tensor]) -> dict[str, Tensor]:
        """By group, the flat outputs of a run whose observables were these, each `[time, ...]`."""
        pairs, found = self.statistics == "mean_covariance", {}
        for name, path in record.items():
            anomalies = (flat := path.reshape(len(path), -1)) - flat.mean(0)
            second = products(anomalies, anomalies, pairs).sum(0) / (len(flat) - 1)
            found[name] = self._outputs(Moments(flat.mean(0), second, flat[-1]))
        return found

    def _outputs(self, moments: Moments) -> Tensor:
        mean, second, _ = moments
        if self.statistics == "mean":
            return mean
        if self.statistics == "mean_sd":
            # A state at rest has no spread; the floor keeps the root's derivative finite there.
            second = second.clamp_min(torch.finfo(second.dtype).tiny).sqrt()
        return torch.cat([mean, second], -1)

    def initial_states(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """The draws, with the module's own initial state added if it has one."""
        return draws

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        return self.run_from(parameters, self.initial_states(parameters, draws))[0]

    @property
    def gathers(self) -> bool:
        """Whether all but the kernel works value by value. A product's rounding may depend on the
        size of its batch."""
        return True

    def run_together(self, batches: Batches) -> Sequence[Tensor]:
        if not (self.gathers and dispatch.has_kernel(self.system, self.backend, batches[0][0])):
            return super().run_together(batches)
        parameters, draws = map(torch.cat, zip(*batches, strict=True))
        return self.run(parameters, draws).split([len(batch[0]) for batch in batches])

    def draw(self, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
        start = self.initial_state
        mean, factor = resident(start.mean, device), resident(start.factor, device)
        noise = seeds.normal((count, self.size), generator, device)
        return self.starting(
            mean + (noise * factor if factor.ndim == 1 else noise @ factor.T), generator
        )

    def starting(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """The draws of runs from these `[count, n_z]` states."""
        if not self.keyed:
            return states
        return torch.cat([states.double(), new_keys(len(states), generator, states.device)], 1)
