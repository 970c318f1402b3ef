"""`[cases]`: each case's observations, noise and inputs, and what the cases have in common."""

import math
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import limits, tables
from torchrace.cases.data import CaseData, Cases
from torchrace.cases.errors import spreads
from torchrace.cases.sharing import sharing, with_tails
from torchrace.errors import InputError, suggest
from torchrace.methods.noise import NoiseGroups
from torchrace.models.forms import UNSIZED, Form, Forms
from torchrace.models.layout import Layout
from torchrace.noise.covariance import Covariance
from torchrace.noise.errors import Errors, Statement
from torchrace.problem.networks.typical import evenly
from torchrace.problem.problem import INPUTS, TIMES, Problem
from torchrace.recipe.build_errors import unknown_noise
from torchrace.recipe.build_observations import Observed, missing_of
from torchrace.recipe.case_arrays import CaseArrays
from torchrace.recipe.inputs import Inputs
from torchrace.tables.cases import NOISE

EXAMPLES = 64
"""The model is set up with the inputs of so many cases, which show what a network will meet."""
_MEASURED = ("observations", "lower", "upper", "noise_sd", "noise_variance", "model_error")


@dataclass(frozen=True)
class ReadCases:
    data: CaseData
    form: Form
    groups: dict[str, Observed]  # These have the form of one case, and ones for values.
    errors: Errors  # So has this.
    example: int  # The set-up runs the model with this case's inputs.

    @property
    def forms(self) -> Forms:
        return Forms({name: group.form for name, group in self.groups.items()})

    def resized(self, forms: Forms) -> "ReadCases":
        """With the groups that have no observations in these forms."""
        places = forms.places_in(self.forms)
        groups = {
            name: replace(
                group, form=forms.groups[name], values=torch.ones(span.stop - span.start).double()
            )
            for (name, group), span in zip(
                self.groups.items(), forms.slices().values(), strict=True
            )
        }
        data = self.data.at(torch.from_numpy(places))
        return replace(self, data=data, groups=groups, errors=_stated(groups))

    def completed(self, inputs: Inputs, problem: Problem) -> Cases:
        table, prior = inputs.recipe.cases, with_tails(problem.prior)
        assert table
        names = [] if isinstance(table.shared, bool) else table.shared
        noise = NOISE in names and NOISE not in prior.layout.shapes
        for name in table.inputs.keys() & prior.layout.shapes.keys():
            with inputs.about(f"cases.inputs.{name}"):
                raise InputError("a parameter has this name too")
        with inputs.about("cases.shared"):
            if noise and not self.errors.groups:
                raise InputError(f'{NOISE!r} can only be shared where it is "estimate"')
            shared = _entries(prior.layout, [n for n in names if n != NOISE or not noise])
        with inputs.about("cases.pooled"):
            pooled = _entries(prior.layout, table.pooled)
            unlisted = pooled.index_fill(0, torch.tensor(prior.listed).long(), False)
            if (pooled & shared).any() or unlisted.any():
                raise InputError(
                    "a parameter that is shared, or part of a network, cannot be pooled"
                )
        with inputs.about("cases"):
            found = sharing(prior, shared | (table.shared is True), pooled, noise)
            if found.couples:
                _require_joint(inputs, problem, len(self.data) * (prior.rank + 1))
        data = self.data
        if noise:  # One noise needs one nominal size.
            nominal = spreads(self.errors, data.observations, (0, 1))
            data = replace(data, sd=data.sd.where(data.sd.isfinite(), nominal))
        return Cases(data, self.form, found)


def _entries(layout: Layout, names: list[str]) -> Tensor:
    """The `[n_u]` unknowns of these parameters, patterns or submodules."""
    chosen = torch.zeros(layout.size, dtype=torch.bool)
    for name in names:
        parts = layout.split(chosen).items()
        found = [
            v for k, v in parts if k == name or fnmatchcase(k, name) or k.startswith(f"{name}.")
        ]
        if not found:
            raise InputError(f"there is no parameter {name!r}; {suggest(name, layout.shapes)}")
        for part in found:
            part.fill_(True)
    return chosen


def _require_joint(inputs: Inputs, problem: Problem, columns: int) -> None:
    if inputs.recipe.calibrate.method.name not in ("auto", "lm"):
        raise InputError('with shared or pooled parameters, the method has to be "auto"')
    if inputs.recipe.calibrate.uncertainty == "sampled":
        raise InputError('with shared or pooled parameters, uncertainty cannot be "sampled"')
    if problem.model.random and problem.model.runnable:
        raise InputError("shared or pooled parameters need a model whose runs repeat exactly")
    limits.require_memory(40 * columns * problem.n_data, "fitting these cases together")


def read_cases(inputs: Inputs) -> ReadCases:
    """It leaves the examples of the inputs, and the times, in `inputs.kept`."""
    recipe, table = inputs.recipe, inputs.recipe.cases
    assert table
    groups = recipe.data.groups or {"": recipe.data}
    times = getattr(recipe.model, "times", None)
    measured = [getattr(group, key) for group in groups.values() for key in _MEASURED]
    arrays = CaseArrays(inputs, measured, [*table.inputs.values(), times])
    parts, observed = {}, {}
    # The cases are known from the first group that has observations.
    for name, group in sorted(groups.items(), key=lambda item: not item[1].observes):
        key = f"data.groups.{name}" if name else "data"
        parts[name], form = (_group if group.observes else _forecast)(arrays, key, group)
        observed[name] = Observed(key, group, form, torch.ones(form.size, dtype=torch.float64))
    observed = {name: observed[name] for name in groups}
    given = {
        name: _tensor(arrays.input(f"cases.inputs.{name}", value))
        for name, value in table.inputs.items()
    }
    data = replace(_joined([parts[name] for name in groups]), inputs=given)
    if times is not None and arrays.varies(times):
        each = _tensor(arrays.input(TIMES, times)).reshape(len(data), -1)
        with inputs.about(TIMES):
            if not each.isfinite().any():
                raise InputError("no case has a time")
        data, inputs.kept[TIMES] = replace(data, times=each), each
    example = keep_examples(inputs, data)
    return ReadCases(data, arrays.form, observed, _stated(observed), example)


def keep_examples(inputs: Inputs, data: CaseData) -> int:
    """Leave the inputs of a few cases that have them all in `inputs.kept`, and give the first."""
    complete = torch.ones(len(data), dtype=torch.bool)
    for values in data.inputs.values():
        complete &= values.reshape(len(data), -1).sum(1).isfinite()
    usable = complete if complete.any() else ~data.unpadded_gaps()
    rows = usable.nonzero()[:, 0] if usable.any() else torch.zeros(1).long()
    for name, values in data.inputs.items():
        inputs.kept[INPUTS + name] = values[rows[evenly(len(rows), EXAMPLES)]]
    return int(rows[0])


def _forecast(arrays: CaseArrays, key: str, table: tables.Group) -> tuple[CaseData, Form]:
    blank = torch.full((arrays.form.size, 1), math.nan, dtype=torch.float64)
    variance = blank.new_full((1, 1), float(table.distribution == "poisson"))
    for name in table.given("noise_sd", "noise_variance", "model_error"):
        size = arrays.inputs.array(f"{key}.{name}", getattr(table, name), (1,))
        variance += size ** (1 if name == "noise_variance" else 2)
    return CaseData(blank, variance.sqrt()), UNSIZED


def _tensor(values: Any) -> Tensor:
    """It shares the user's own array where it can, since that may be large."""
    return torch.from_numpy(np.require(values, np.float64, ["C", "W"]))


def _group(arrays: CaseArrays, key: str, table: tables.Group) -> tuple[CaseData, Form]:
    inputs, missing = arrays.inputs, missing_of(arrays.inputs, table)
    found = arrays.observed(f"{key}.observations", table.observations, missing, "neither")
    form = Form(found.values.shape[1:] or (1,), found.axes if found.labelled else ())
    values = _tensor(found.values.reshape(len(found.values), -1))

    def like(name: str) -> Tensor:
        return _tensor(arrays.like(f"{key}.{name}", getattr(table, name), missing, form))

    def require(name: str, wrong: Tensor, cause: str) -> None:
        with inputs.about(f"{key}.{name}"):
            if wrong.any():
                case, place = wrong.nonzero()[0].tolist()
                label = arrays.form.label(case) or case
                raise InputError(f"value {place + 1} of case {label}: {cause}")

    with inputs.about(key):
        if table.validate:
            raise InputError("validate cannot go with cases; leave the group out")
    require("observations", values.isinf(), "expected a finite number")
    ends = _limits(arrays, key, table, values, like)
    known = values.isfinite() if ends is None else values.isfinite() | ~ends[:, 0].isnan()
    with inputs.about(f"{key}.observations"):
        if not known.any():
            raise InputError("every observation is missing")
        if ends is not None and table.distribution == "poisson":
            raise InputError('limits need a noise, so they cannot have the distribution "poisson"')
    if ends is not None:
        require("lower", ends[:, 0] >= ends[:, 1], "expected lower to be below upper")
    if table.distribution == "poisson":
        require("observations", values < 0, "a count cannot be negative")
    if table.distribution == "lognormal":
        require("observations", values <= 0, "a lognormal value has to be positive")

    variances = values.new_full((1, form.size), float(table.distribution == "poisson"))
    if unknown_noise(table):
        return CaseData(values, math.nan * variances, ends), form
    for name in table.given("noise_sd", "noise_variance", "model_error"):
        if not (table.estimates_model_error if name == "model_error" else table.estimates_noise):
            sizes, scale = like(name), 1 if name == "model_error" else table.noise_scale or 1
            require(name, known & ~((sizes >= 0) & sizes.isfinite()), "expected a positive size")
            variances = variances + scale * sizes ** (1 if name == "noise_variance" else 2)
    require("noise_sd", known & (variances == 0), "expected a positive size")
    return CaseData(values, variances.sqrt(), ends), form


def _limits(
    arrays: CaseArrays, key: str, table: tables.Group, values: Tensor, like: Any
) -> Tensor | None:
    """`[case, 2, n]`, from cells such as `<0.05`, and from `lower` and `upper`."""
    plain = getattr(getattr(table.observations, "dtype", None), "kind", "") == "f"
    if not (gaps := values.isnan()).any() or (plain and not table.given("lower", "upper")):
        return None
    sides, missing = [], missing_of(arrays.inputs, table)
    for side, open_end in (("lower", -math.inf), ("upper", math.inf)):
        found = arrays.observed(f"{key}.observations", table.observations, missing, side)
        end = _tensor(found.values).reshape(values.shape)
        end = end.where(end.isfinite(), like(side)) if table.given(side) else end
        if side == "lower" and table.distribution == "lognormal":  # Such values are above zero.
            end = end.where(end != 0, math.nan)
        sides.append(end.nan_to_num(open_end, math.inf, -math.inf))
    ends = torch.stack(sides, 1)
    limited = gaps[:, None] & ends.isfinite().any(1, True)
    return ends.where(limited, math.nan) if limited.any() else None


def _joined(parts: list[CaseData]) -> CaseData:
    if len(parts) == 1:
        return parts[0]
    rows, ends = max(len(part.sd) for part in parts), None
    if any(part.limits is not None for part in parts):
        blanks = (math.nan * part.observations[:, None].expand(-1, 2, -1) for part in parts)
        pairs = zip(parts, blanks, strict=True)
        ends = torch.cat([blank if p.limits is None else p.limits for p, blank in pairs], 2)
    sd = torch.cat([part.sd.expand(rows, -1) for part in parts], 1)
    return CaseData(torch.cat([part.observations for part in parts], 1), sd, ends)


def _stated(groups: dict[str, Observed]) -> Errors:
    statements = tuple(_statement(group.table, group.form.size) for group in groups.values())
    ones = torch.cat([group.values for group in groups.values()])
    sizes, estimated = torch.tensor([said.size for said in statements]), None
    if any(unknown := [said.estimated for said in statements]):
        members = torch.eye(len(sizes)).double()[unknown].repeat_interleave(sizes, 1)
        floors = ones.new_tensor([s.noise != "estimate" for s in statements if s.estimated])
        estimated = NoiseGroups(members, floors if floors.any() else None)
    return Errors(ones, Covariance(ones), estimated, statements)


def _statement(table: tables.Group, size: int) -> Statement:
    unknown = unknown_noise(table)
    open_error = table.estimates_model_error or (table.estimates_noise and not unknown)
    noise, model_error = "estimate" if unknown else "given", "estimate" if open_error else "none"
    return Statement(size, noise, model_error, table.distribution)
