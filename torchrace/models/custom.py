"""A user's own dynamics: in a kernel, else in compiled blocks, else as whole runs of the module."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.errors import InputError
from torchrace.kernels import dispatch
from torchrace.kernels.draws import KEY_WORDS
from torchrace.kernels.residents import resident
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System
from torchrace.models import stiffness
from torchrace.models.base import OdeModel, Statistics
from torchrace.models.batching import Batcher, RunsModule
from torchrace.models.conventions import Calls, timed
from torchrace.models.forms import Forms
from torchrace.models.indexing import IndicesRehearsed
from torchrace.models.modules import FlatModule, Holder, lock
from torchrace.models.plain import PlainCall, Row
from torchrace.models.probe import Probe
from torchrace.models.readout import CaseTimes, PathStatistics, Times, arrangement
from torchrace.models.rules import probed

VISITS = 400
"""Plain torch is slow, so a longer run is recorded at only so many states along it."""
PATH_BYTES = 2**26
"""The paths that wait for a function's statistics take at most so much, or are a single one."""
LONG_INPUT = 8
"""A kernel keeps a shorter input with each member, where it can stay in registers."""
WIDEST = 1024
"""The estimate of a run's memory allows at most so many hidden values for each variable of the
state."""


def module_start(name: str, size: int, holder: Holder, _: object = None) -> Tensor:
    """The `[n_z]` initial state that the module has under this name, or makes."""
    found = attrgetter(name)(holder.module)
    state = torch.as_tensor(found() if callable(found) else found)
    if state.numel() != size:
        raise InputError(f"expected {name} to give {size} values, got {state.numel()}")
    return state.flatten()


def _long_inputs(module: FlatModule) -> tuple[slice, ...]:
    """Their places among a run's values."""
    sizes = map(math.prod, module.inputs.shapes.values())
    spans = pairwise(accumulate(sizes, initial=module.layout.size))
    return tuple(slice(first, end) for first, end in spans if end - first >= LONG_INPUT)


class CustomDynamics(RunsModule, OdeModel):
    """The module's parameters are the unknowns."""

    def __init__(
        self,
        module: FlatModule,
        calls: Calls,
        timing: Schedule | Times | CaseTimes,
        statistics: Statistics | Callable[[Any], Any],
        state: Tensor,
        compiled: bool,
        workers: int = 1,
    ) -> None:
        """It is examined at the `[n_z]` state, which has the runs' precision."""
        self.times = timing if isinstance(timing, Times | CaseTimes) else None
        schedule = timing if isinstance(timing, Schedule) else timing.schedule
        example, pairs = (state, schedule.start), statistics == "mean_covariance"
        row = Row.of(module.example_values().to(state), timed(*example))
        self.rules, probe = probed(module, calls, row)
        self.impurity = probe.impurity()
        # The time is among the batched inputs, so a branch on it, which could hide a side effect
        # or a draw from the probe, leaves the module to whole runs.
        pair = Row(*(part.expand(2, -1) for part in row))
        with IndicesRehearsed(batched=True) as indices:
            at_once = probe.way(pair, lambda _: 0)[0].at_once
        self.looks_up = indices.varying  # Compiled blocks could not guard a GPU from its indices.
        self.in_blocks = bool(at_once and not at_once.in_place and not probe.first.changes)
        self.in_blocks &= not self.impurity
        self.keyed = self.rules.draws or not self.in_blocks
        typical = torch.cat([module.example_values(), torch.zeros(KEY_WORDS * self.rules.draws)])
        observables = self.rules.observables if self.rules.calls.observer else None
        system = System(
            self.rules.tendency,
            len(state),
            typical,
            observables,
            pairs,
            discrete=calls.discrete,
            path=bool(self.times) or callable(statistics),
            example=example,
            vmaps=self.in_blocks,
            tabled=_long_inputs(module),
        )
        backend = "auto" if compiled and not self.impurity else "eager"
        moments = "mean" if callable(statistics) else statistics
        super().__init__(system, schedule, moments, state.dtype, backend)
        self.module, self.layout = module, module.layout
        if compiled and self.impurity:
            dispatch.announce_fallback("this model", self.impurity)
        self.batcher = self._whole_runs(schedule, workers)
        # It gives the initial state, where the module makes that.
        self.start: Batcher | None = None
        self.random_start = False
        self.order: Tensor | None = None
        self.groups = self._groups(probe)
        self.reduction = PathStatistics(statistics, self.groups) if callable(statistics) else None
        self.observed = k = len(probe.expected) - self.size
        self.rows = self.times.count if self.times else 1 + (statistics == "mean_sd")
        self.outputs = self.rows * k + pairs * k * (k + 1) // 2
        self.scratch_bytes = (
            (self.size * (400 + 4 * min(module.layout.size, WIDEST)) + 24 * self.outputs)
            + 32 * module.inputs.size
            + 24 * k * (schedule.intervals if self.times else 0)
        )

    def try_statistics(self, state: Tensor) -> None:
        """Learn the shapes of a function's statistics from a path of noise, typed as `state`."""
        if self.reduction is None:
            return
        shape = self.schedule.intervals + 1, self.observed
        path = 1 + seeds.normal(shape, seeds.generator("trial path"), state.device).to(state)
        found = self.reduction.of({"": path})
        self.groups = {name: tuple(part.shape) for name, part in found.items()}
        self.outputs = sum(part.numel() for part in found.values())

    def statistics_of(self, record: dict[str, Tensor]) -> dict[str, Tensor]:
        if self.reduction is None:
            return super().statistics_of(record)
        # The function is written for the model's precision, and may hold tensors of it.
        found = self.reduction.of({name: path.to(self.dtype) for name, path in record.items()})
        return {name: part.flatten().double() for name, part in found.items()}

    def _groups(self, probe: Probe) -> dict[str, tuple[int, ...]]:
        """The shapes of the observables, by name."""
        shapes = {}

        def note(holder: Holder, inputs: Tensor) -> Tensor:
            found = self.rules.calls.groups(holder, inputs[:-1], inputs[-1])
            shapes.update({name: tuple(part.shape) for name, part in found.items()})
            return inputs

        replace(probe.plain, action=note).run(probe.row)
        return shapes

    def _whole_runs(self, schedule: Schedule, workers: int) -> Batcher:
        action = partial(
            self.rules.calls.whole_run, schedule, self.system.path, self.system.covariances
        )
        return Batcher(PlainCall(self.module, action), "the dynamics", workers)

    def start_from(self, name: str) -> None:
        """The draws are then what is added to the module's own initial state."""
        plain = PlainCall(self.module, partial(module_start, name, self.size))
        _, first = plain.placed(Row.of(self.module.example_values().to(self.dtype)))
        self.start = Batcher(plain, "the initial state")
        self.start.width, self.random_start = self.size, bool(first.generators)
        self.keyed |= self.random_start

    @property
    def draws_itself(self) -> bool:
        return self.rules.draws or self.batcher.random or self.random_start

    @property
    def random(self) -> bool:  # type: ignore[override]
        known = getattr(self, "initial_state", None)
        return self.draws_itself or not self.times or known is None or bool(known.factor.any())

    @property
    def epsilon(self) -> float:  # type: ignore[override]
        holders = (h for (_, dtype), h in self.rules.holders.items() if dtype == torch.float64)
        return max([super().epsilon, *(holder.like.epsilon for holder in holders)])

    @property
    def gathers(self) -> bool:
        return self.start is None and self.reduction is None

    def expect(self, forms: Forms) -> None:
        self.forms = forms
        if self.system.covariances and "" not in self.groups and "" not in forms.groups:
            raise InputError("covariances belong to no group; let the observables return a tensor")
        self.order = arrangement(self.rows, self.groups, forms, bool(self.times))

    def returned(self, values: Tensor) -> Any:
        if "" in self.groups:
            return super().returned(values)
        rows = (self.rows,) if self.times or self.rows > 1 else ()
        return {name: torch.zeros((*rows, *shape)) for name, shape in self.groups.items()}

    def initial_states(self, parameters: Tensor, draws: Tensor) -> Tensor:
        if self.start is None:
            return draws
        parameters = parameters[:, : self.module.width]
        states, keys = draws.tensor_split([self.size], 1)
        start_keys = keys.flip(1) + 1 if self.keyed else draws.new_zeros(len(draws), KEY_WORDS)
        started = self.start(Row(parameters, parameters[:, :0], start_keys))
        return torch.cat([states + started, keys], 1)

    def run_from(self, parameters: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        run = self._reduced if self.reduction else super().run_from
        parameters, times = parameters.tensor_split([self.module.width], 1)
        outputs, final_state = run(parameters, draws)
        outputs = self.times(outputs, times) if self.times else outputs
        if self.order is not None:
            outputs = outputs[:, resident(self.order, outputs.device)]
        return outputs, final_state

    def _reduced(self, parameters: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Only so many paths exist at a time as fit in `PATH_BYTES`."""
        assert self.reduction and self.outputs
        times, outputs, states = self.schedule.intervals + 1, [], []
        count = max(1, PATH_BYTES // (8 * times * self.observed))
        for piece in zip(parameters.split(count), draws.split(count), strict=True):
            samples, final_state = super().run_from(*piece)
            found, error = self.reduction(samples.unflatten(1, (times, -1)), self.outputs)
            self.batcher.first_error = error or self.batcher.first_error
            outputs.append(found)
            states.append(final_state)
        return torch.cat(outputs), torch.cat(states)

    def integrate(self, parameters: Tensor, states: Tensor, keys: Tensor) -> Moments:
        given = torch.cat([parameters, keys], 1) if self.rules.draws else parameters
        found = None
        if not self.impurity:
            self.rules.holder(states)
            found = dispatch.by_kernel(self.system, given, states, self.schedule, self.backend)
        if found is None and self.in_blocks and not (self.looks_up and states.is_cuda):
            found = self._in_blocks(given, states)
        if found is None:
            k = self.observed
            second = 0 if self.system.path else k * (k + 1) // 2 if self.system.covariances else k
            sizes = [
                k * (self.schedule.intervals + 1 if self.system.path else 1),
                second,
                self.size,
            ]
            self.batcher.width = sum(sizes)
            found = Moments(*self.batcher(Row(parameters, states, keys)).to(states).split(sizes, 1))
        return found

    def _in_blocks(self, parameters: Tensor, states: Tensor) -> Moments | None:
        """None if a member raises an error; whole runs can tell which one it is."""
        try:
            with lock:
                return dispatch.by_torch(
                    self.system, parameters, states, self.schedule, self.backend
                )
        except (InputError, torch.OutOfMemoryError):
            raise
        except Exception:
            return None

    def plain_run(self, values: Tensor, draws: Tensor) -> tuple[PlainCall, Row, float]:
        """A long run is made by the kernel, and the module is called at states along it."""
        values = values[:, : self.module.width]
        state = self.initial_states(values, draws)[:, : self.size].to(values)
        plain, row, schedule = self.batcher.plain, Row.of(values[0], state[0]), self.schedule
        if schedule.steps <= VISITS or not self.fused:
            return plain, row, schedule.spinup_steps / max(1, schedule.steps)
        visits = self._visits(values, state, schedule.spinup_steps)
        if not visits[-1].isfinite().all():  # All that is known of it may lie in the spin-up.
            visits = self._visits(values, state, 0)

        def evaluations(holder: Holder, _: Tensor) -> Tensor:
            return torch.cat(
                [self.rules.calls.evaluation(holder, holder.like(at)) for at in visits]
            )

        return replace(plain, action=evaluations), row, 0.0

    def _visits(self, values: Tensor, state: Tensor, first: int) -> list[Tensor]:
        """One member's states with their times, evenly spread from the `first` step on."""
        steps = torch.linspace(first, self.schedule.steps, VISITS).long().unique().tolist()
        visits: list[Tensor] = []
        for begin, end in pairwise([0, *steps]):
            leg = self.schedule.between(begin, end)
            if end > begin:
                keys = values.new_full((1, KEY_WORDS), len(visits) + 1)
                given = torch.cat([values, keys], 1) if self.rules.draws else values
                state = dispatch.simulate(self.system, given, state, leg, self.backend).final_state
            visits.append(timed(state[0], leg.start + leg.steps * leg.dt))
        return visits

    @torch.no_grad()
    def fastest_decay(self, parameters: Tensor) -> float:
        if self.system.discrete or self.draws_itself:
            return 0.0
        inputs = self.module.example_values()[len(parameters) :]
        values, schedule = torch.cat([parameters.cpu(), inputs]), self.schedule
        draws = self.starting(self.initial_state.mean[None], seeds.generator("stiffness"))
        state = self.initial_states(values[None], draws)[0, : self.size]

        def tendency(time: float, at: stiffness.Vector) -> stiffness.Vector:
            return self.rules.tendency(
                values, torch.tensor(at), values.new_tensor([time, 0, 0])
            ).numpy()

        try:
            with lock:
                return stiffness.fastest_decay(
                    tendency, state.numpy(), schedule.start, schedule.end
                )
        except Exception:  # The tendency's own errors are reported where it runs.
            return 0.0

    @property
    def takes_time(self) -> bool:
        return self.rules.calls.rule.time_at is not None

    def at_half_step(self) -> "CustomDynamics | None":
        if not self.times or self.system.discrete or self.draws_itself:
            return None
        finer = copy.copy(self)
        finer.schedule = self.schedule.halved()
        finer.batcher = self._whole_runs(finer.schedule, 1)
        return finer
