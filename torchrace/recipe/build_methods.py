"""`[[methods]]`, `[race]` and `[calibrate]` -> the contestants and their rules."""

from dataclasses import fields

import torch
from torch import Tensor

from torchrace import limits
from torchrace.errors import InputError
from torchrace.methods.aldi import Aldi
from torchrace.methods.auto import Auto
from torchrace.methods.base import DerivativeMethod, Method, Task
from torchrace.methods.enhancements import Enhancements
from torchrace.methods.ensemble import EnsembleMethod
from torchrace.methods.esmda import Esmda
from torchrace.methods.etki import Etki
from torchrace.methods.iekf import Iekf
from torchrace.methods.lm import LevenbergMarquardt, MinpackLevenbergMarquardt
from torchrace.methods.teki import Eki, Teki
from torchrace.methods.uki import Uki
from torchrace.methods.user import UserMethod
from torchrace.models.base import Model
from torchrace.racing.plan import Entry, Plan, Rules
from torchrace.recipe.inputs import Inputs
from torchrace.recipe.method_schema import OPTIONS, MethodTable
from torchrace.recipe.usercode import users_fault

_ENSEMBLE_METHODS: dict[str, type[EnsembleMethod]] = {
    "teki": Teki,
    "etki": Etki,
    "iekf": Iekf,
    "eki": Eki,
    "esmda": Esmda,
    "aldi": Aldi,
}
DEFAULT_PATIENCE = 10


class Planner:
    """Builds plans from the dimensions alone, so that it can refuse one before the set-up."""

    def __init__(
        self, inputs: Inputs, model: Model, unknowns: int, data: int, positions: Tensor | None
    ) -> None:
        self.inputs, self.model, self.positions = inputs, model, positions
        self.unknowns, self.data = unknowns, data

    def race(self) -> Plan:
        recipe, table = self.inputs.recipe, self.inputs.recipe.race
        with self.inputs.about("methods"):
            if not recipe.methods:
                raise InputError("a race needs at least one [[methods]] entry")
        entries = [self._entry(f"methods[{i}]", m, 1) for i, m in enumerate(recipe.methods)]
        with self.inputs.about("race.trials"):
            rows = table.trials * sum(len(entry.sizes) for entry in entries)
            numbers = (len(table.targets) + 3) * self.unknowns + 2 * self.data
            limits.require_memory(8 * rows * numbers, "keeping every trial's result")
        targets = tuple(sorted(set(table.targets)))
        rules = Rules(targets, table.max_iterations, table.on_failure, table.verify)
        return Plan(entries, rules, table.trials, table.seed, table.prune, table.run_bytes)

    def calibration(self, by_ask_and_tell: bool) -> Plan:
        table = self.inputs.recipe.calibrate
        entry = self._entry("calibrate.method", table.method, table.restarts)
        with self.inputs.about("calibrate"):
            if by_ask_and_tell and isinstance(entry.method, DerivativeMethod):
                raise InputError("lm runs the model itself, so it cannot work by ask and tell")
            if len(entry.sizes) > 1:
                raise InputError(f"expected one ensemble size, got {list(entry.sizes)}")
            first = table.restarts * (entry.sizes[0] + 1)
            if table.budget is not None and table.budget < first:
                raise InputError(f"one iteration takes {first} runs, but budget is {table.budget}")
        # A sampler has to run to its end for its spread to mean anything.
        sampling = entry.method.samples_posterior(self._task(entry.sizes[0]))
        target = table.target if table.target is not None else 0.0 if sampling else 1.0
        rules = Rules(
            (target,),
            table.max_iterations,
            table.on_failure,
            budget=table.budget and table.budget // table.restarts,
            patience=table.patience or (None if sampling else DEFAULT_PATIENCE),
            calibrating=True,
            sampling=sampling,
        )
        return Plan([entry], rules, table.restarts, table.seed)

    def _task(self, members: int) -> Task:
        return Task(1, members, self.unknowns, self.data, torch.device("cpu"))

    def _entry(self, key: str, table: MethodTable, together: int) -> Entry:
        method = self._method(key, table)
        own = method.members(self.unknowns, self.data)
        sizes = [own] if own else table.ensemble_sizes or [min(100, max(10, 5 * self.unknowns))]
        with self.inputs.about(key):
            if isinstance(method, LevenbergMarquardt) and not self.model.differentiable:
                raise InputError(
                    'autograd cannot see into this model; set jacobian = "finite-difference"'
                )
            if table.localization is not None and self.positions is None:
                raise InputError("localization needs distances: add a [positions] table")
            if table.nice or table.localization is not None:
                limits.require_dense(self.unknowns + self.data, "correcting the covariance")
            needed = together * method.trial_bytes(self._task(max(sizes)))
            limits.require_memory(needed, f"{table.label} with {max(sizes):,} members")
        return Entry(table.label, method, tuple(sorted(sizes)))

    def _method(self, key: str, table: MethodTable) -> Method:
        if table.name not in OPTIONS:
            factory = self.inputs.code(f"{key}.name", table.name)
            with self.inputs.about(key), users_fault("building the method"):
                return UserMethod(factory(**table.arguments))
        if table.name == "auto":
            return Auto()
        if table.name == "lm":
            return (
                LevenbergMarquardt()
                if table.jacobian == "autograd"
                else MinpackLevenbergMarquardt()
            )
        options = Enhancements(**{f.name: getattr(table, f.name) for f in fields(Enhancements)})
        if table.name == "uki":
            return Uki(table.step_size or 1.0, table.a, options, table.about_mean)
        method = _ENSEMBLE_METHODS[table.name](options=options, positions=self.positions)
        method.step_size = table.step_size or method.step_size
        if isinstance(method, Esmda):
            method.steps = table.steps
        return method
