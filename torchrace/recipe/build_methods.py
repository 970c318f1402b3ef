"""`[[methods]]`, `[race]` and `[calibrate]` -> the contestants and their rules."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrace import limits, tables
from torchrace.calibration.steps.members import FEWEST_MEMBERS, MEMBERS
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.engine.plan import Entry, Plan
from torchrace.errors import InputError, users_fault
from torchrace.methods.auto import Auto
from torchrace.methods.auto.nearby import FEWEST_UNKNOWNS, Nearby
from torchrace.methods.base import DerivativeMethod, Method, Task
from torchrace.methods.ensemble import EnsembleMethod
from torchrace.methods.etki import Etki
from torchrace.methods.lm import Lm
from torchrace.methods.local import affordable
from torchrace.methods.noise import NoiseGroups
from torchrace.methods.user import UserMethod
from torchrace.models.base import Model
from torchrace.racing.policy import RacePolicy
from torchrace.recipe.build_fields import BYTES_EACH
from torchrace.recipe.inputs import Inputs

PATIENCE, ITERATIONS, AUTO_ITERATIONS = 10, 100, 2000
CHECK_RUNS, NETWORK_RUNS = 18, 50
"""The error bars of a noisy model need the first number of runs, or with networks the second."""
LEAST_SEARCH = 180
"""A smaller budget than this goes to the search alone."""
FEWEST_ROUNDS = 8
"""A budget has to last so many rounds, however many runs could go at once."""
EMULATION_COPIES = 16
"""An emulator holds about so many arrays of a round's candidates, and of the unknowns' Jacobian."""


@dataclass(kw_only=True)
class _Unsearched(Etki):
    """It stands at the prior's centre, in place of a search that would take much memory."""

    initial_spread: float = 0.0

    @property
    def name(self) -> str:
        return "auto"


class Planner:
    """Builds plans from the dimensions alone, so that it can refuse one before the set-up."""

    def __init__(
        self,
        inputs: Inputs,
        model: Model,
        unknowns: int,
        data: int,
        positions: Tensor | None,
        groups: NoiseGroups | None,
    ) -> None:
        self.inputs, self.model, self.positions = inputs, model, positions
        self.unknowns, self.data, self.groups = unknowns, data, groups

    def race(self) -> Plan:
        recipe, table = self.inputs.recipe, self.inputs.recipe.race
        with self.inputs.about("methods"):
            if not recipe.methods:
                raise InputError("a race needs at least one [[methods]] entry")
        with self.inputs.about("data.noise_sd"):
            if self.groups and not self.groups.noise_is_given:
                raise InputError(
                    "a race runs to a target RMSE, which means nothing while the noise is "
                    "estimated; calibrate first, and give the noise that it finds"
                )
        keyed = {f"methods[{index}]": method for index, method in enumerate(recipe.methods)}
        entries = [self._entry(key, m, self._method(key, m), 1) for key, m in keyed.items()]
        with self.inputs.about("race.trials"):
            rows = table.trials * sum(len(entry.sizes) for entry in entries)
            numbers = (len(table.targets) + 3) * self.unknowns + 2 * self.data
            limits.require_memory(8 * rows * numbers, "keeping every trial's result")
        policy = RacePolicy(
            targets=tuple(sorted(set(table.targets))),
            max_iterations=table.max_iterations,
            on_failure=table.on_failure,
            verify=table.verify,
            prune=table.prune,
            heat_bytes=table.run_bytes,
        )
        return Plan(entries, policy, table.trials, table.seed)

    def calibration(self, by_ask_and_tell: bool) -> Plan:
        table = self.inputs.recipe.calibrate
        if self.inputs.recipe.prior.fields and table.method.name == "auto":
            return self._of_maps(by_ask_and_tell)
        budget = table.budget and table.budget // table.restarts
        method, width = self._method("calibrate.method", table.method), 0
        if automatic := isinstance(method, Auto):
            if table.batch_size:
                affordable = (table.budget or sys.maxsize) // FEWEST_ROUNDS
                width = max(1, min(table.batch_size, affordable) // table.restarts)
            cramped = budget is not None and budget < 2 * (self.unknowns + 2)
            method = Auto(
                cloud_first=method.cloud_first or cramped,
                cramped=cramped,
                groups=self.groups,
                width=width,
            )
            # A search on a noisy model can use up any budget, so the error bars get theirs first.
            if self.model.random and table.uncertainty != "none" and (budget or 0) >= LEAST_SEARCH:
                needed = NETWORK_RUNS if self.inputs.recipe.prior.networks else CHECK_RUNS
                budget = budget and budget - math.ceil(needed / table.restarts)
        entry = self._entry("calibrate.method", table.method, method, table.restarts)
        rounds = table.rounds if self.model.runnable or by_ask_and_tell else 0
        with self.inputs.about("calibrate"):
            if rounds is not None and self.inputs.recipe.prior.fields:
                raise InputError('with maps, rounds need the method "auto"')
            if rounds is not None:
                self._require_emulable(rounds)
            if by_ask_and_tell and isinstance(entry.method, DerivativeMethod):
                raise InputError("lm runs the model itself, so it cannot work by ask and tell")
            if self.groups and isinstance(entry.method, DerivativeMethod):
                raise InputError("lm needs the noise to be given, not estimated")
            if self.groups and table.target and not self.groups.noise_is_given:
                raise InputError("a target needs the noise to be given, not estimated")
            if len(entry.sizes) > 1:
                raise InputError(f"expected one ensemble size, got {list(entry.sizes)}")
            first = table.restarts * (entry.sizes[0] + 1)
            if table.budget is not None and table.budget < first and rounds is None:
                raise InputError(f"one iteration takes {first} runs, but budget is {table.budget}")
        # A sampler has to run to its end for its spread to mean anything.
        sampling = entry.method.samples_posterior(self._task(entry.sizes[0]))
        policy = CalibrationPolicy(
            targets=(table.target or 0.0,),
            nominal_target=float(table.target is None and not sampling),
            max_iterations=table.max_iterations or (AUTO_ITERATIONS if automatic else ITERATIONS),
            on_failure=table.on_failure,
            batch_size=table.batch_size,
            overlaps=by_ask_and_tell or table.batch_size is not None,
            round_width=width,
            budget=budget,
            total_budget=table.budget or math.inf,
            uncertainty=table.uncertainty if rounds is None else "emulated",
            rounds=rounds,
            falls_back=not table.given("uncertainty"),
            settles=automatic or (table.target is None and not sampling),
            patience=table.patience or (None if sampling or automatic else PATIENCE),
            sampling=sampling,
        )
        return Plan([entry], policy, table.restarts, table.seed)

    def _of_maps(self, by_ask_and_tell: bool) -> Plan:
        """There is no search, and all runs go to the members."""
        table, recipe = self.inputs.recipe.calibrate, self.inputs.recipe
        rounds = table.rounds if self.model.runnable or by_ask_and_tell else 0
        with self.inputs.about("calibrate"):
            if table.restarts > 1 or table.target or table.uncertainty in ("sampled", "emulated"):
                raise InputError(
                    "maps are fitted by an ensemble, which is their posterior; so there is no "
                    "target, restarts or other kind of uncertainty"
                )
            if (
                recipe.runs is None
                and min(table.budget or math.inf, 2 * (table.batch_size or math.inf))
                < 2 * FEWEST_MEMBERS
            ):
                raise InputError(
                    f"maps need a batch_size of {FEWEST_MEMBERS}, and a budget of twice that"
                )
            if rounds == 0 and recipe.runs is None:
                raise InputError("with no rounds, there have to be finished `runs`")
            members, each = table.batch_size or MEMBERS, BYTES_EACH * self.unknowns
            room = (limits.total_memory() - 48 * self.data**2) // each
            remedy = (
                f"a batch_size of {room:,}"
                if room >= FEWEST_MEMBERS
                else "fewer cells or observations"
            )
            needed = members * each + 48 * self.data**2
            limits.require_memory(
                needed, f"a fit with {members:,} members", f"; {remedy} would fit"
            )
        policy = CalibrationPolicy(
            targets=(0.0,),
            max_iterations=1,
            batch_size=table.batch_size,
            overlaps=by_ask_and_tell or table.batch_size is not None,
            total_budget=table.budget or math.inf,
            uncertainty="linear",
            rounds=rounds,
            of_maps=True,
        )
        return Plan([Entry(table.method.label, _Unsearched(), (1,))], policy, 1, table.seed)

    def _require_emulable(self, rounds: int) -> None:
        table = self.inputs.recipe.calibrate
        if not rounds and self.inputs.recipe.runs is None:
            raise InputError("with no rounds, there have to be finished `runs`")
        if table.given("uncertainty") and table.uncertainty != "emulated":
            raise InputError('from rounds or a table alone, uncertainty can only be "emulated"')
        if table.restarts > 1 or table.target or table.method.name != "auto":
            raise InputError(
                "rounds or a table alone have no search, so no method, target or restarts"
            )
        size = min(table.batch_size or 0, table.budget or math.inf) if rounds else 0
        numbers = EMULATION_COPIES * (self.unknowns + size) * (self.unknowns + self.data)
        purpose = f"emulating {self.unknowns:,} unknowns" + f" in rounds of {size:,}" * bool(size)
        limits.require_memory(8 * numbers, purpose, "; lower the batch_size, or fix some unknowns")

    def _is_placed(self) -> bool:
        """Whether there are many unknowns, and they and the data all have positions."""
        many = self.unknowns >= FEWEST_UNKNOWNS and affordable(self.unknowns, self.data)
        places = self.positions
        whole = places is not None and len(places) == self.data + self.unknowns
        return many and whole and places is not None and bool(places.isfinite().all())

    def _task(self, members: int) -> Task:
        return Task(1, members, self.unknowns, self.data, torch.device("cpu"))

    def _entry(self, key: str, table: tables.Method, method: Method[Any], together: int) -> Entry:
        fixed_size = method.members(self.unknowns, self.data)
        sizes = (
            [fixed_size]
            if fixed_size
            else table.ensemble_sizes or [min(100, max(10, 5 * self.unknowns))]
        )
        opaque = not self.model.differentiable
        with self.inputs.about(key):
            if isinstance(method, Lm) and method.jacobian == "autograd" and opaque:
                raise InputError(
                    'autograd cannot see into this model; set jacobian = "finite-difference"'
                )
            if isinstance(method, EnsembleMethod) and method.corrects_covariance:
                if method.localization is not None and self.positions is None:
                    raise InputError(
                        "localization needs distances: add a [positions] table, or with maps, "
                        "`positions` beside the observations"
                    )
                limits.require_dense(self.data, "correcting the covariance")
                method.positions = places = self.positions
                method.some_unplaced = places is not None and bool(places.isnan().any())
            if isinstance(method, Auto) and self._is_placed():
                assert self.positions is not None
                method.nearby = Nearby.of(self.positions, self.data)
            needed = together * method.trial_bytes(self._task(max(sizes)))
            limits.require_memory(needed, f"{table.label} with {max(sizes):,} members")
        return Entry(table.label, method, tuple(sorted(sizes)))

    def _method(self, key: str, table: tables.Method) -> Method[Any]:
        if method := table.built_in():
            if isinstance(method, Auto):
                method.settles = False
                method.cloud_first = self.model.random and self.model.runnable
            return method
        factory = self.inputs.code(f"{key}.name", table.name)
        with self.inputs.about(key), users_fault("building the method"):
            return UserMethod(factory(**table.arguments))
