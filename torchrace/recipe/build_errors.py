"""The terms of each group's errors, and their sum over all groups."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import limits
from torchrace.errors import InputError
from torchrace.methods.noise import NoiseGroups
from torchrace.models.forms import Form
from torchrace.noise.covariance import Covariance
from torchrace.noise.errors import Errors, Statement
from torchrace.noise.kinds import Noise, joined
from torchrace.noise.sampled import Sampled, contrasts
from torchrace.recipe import build_observations as reading
from torchrace.recipe.build_observations import Observed
from torchrace.recipe.inputs import Inputs
from torchrace.tables.data import NOISE_KEYS, Group

FEWEST_TO_ESTIMATE = 3
"""Fewer observations than this say next to nothing of their noise."""


@dataclass
class _Terms:
    """One group's covariance is the sum of these. They cover all of its `[n]` observations."""

    group: Observed
    variances: Tensor  # [n]; this includes the model error.
    model_error: Tensor  # [n]
    matrix: Tensor | None = None  # [n, n]
    samples: Tensor | None = None  # [count, n], about zero
    shrinkage: float | None = None

    @property
    def sd(self) -> Tensor:
        variances = self.variances + (0 if self.matrix is None else self.matrix.diagonal())
        if self.samples is not None:
            variances += torch.linalg.vector_norm(self.samples, dim=0) ** 2 / len(self.samples)
        return variances.sqrt()

    @property
    def source(self) -> tuple[float, float | None] | None:
        """Groups whose samples have the same source are taken to be rows of the same years."""
        if self.samples is None:
            return None
        return -1 if self.group.record else len(self.samples), self.shrinkage


def stated_errors(inputs: Inputs, groups: dict[str, Observed]) -> Errors | None:
    """None if the noise has to be generated."""
    data, observed = inputs.recipe.data, list(groups.values())
    if not groups:
        return None
    if not data.groups and not data.states_noise:
        with inputs.about("data"):
            if observed[0].limits is not None:
                raise InputError(f"limits need one of {', '.join(NOISE_KEYS)}")
        return None
    terms = [_terms(inputs, group) for group in observed]
    if data.groups and data.noise_samples is not None:
        seen = [term for term in terms if term.group.known.any()]
        sizes = [term.group.form.size for term in seen]
        known = torch.cat([term.group.known for term in seen])
        shared = _samples(inputs, "data", inputs.recipe.data, Form((sum(sizes),)), known)
        for term, samples in zip(seen, shared.split(sizes, 1), strict=True):
            term.samples, term.shrinkage = samples, data.shrinkage
    for term in terms:
        with inputs.about(term.group.key):
            if term.group.limits is not None and (term.source or term.matrix is not None):
                raise InputError("limits need independent noise; give `noise_sd`")
    fitted = [term for term in terms if term.group.fitted]
    with inputs.about("data.groups"):
        if not fitted:
            raise InputError(
                "every group has validate = true or no observations, so there is nothing to fit"
            )
    model_error = torch.cat([term.model_error for term in terms])
    errors = Errors(
        torch.cat([group.values for group in observed]),
        joined([_noise(inputs, run) for run in _runs(fitted)]),
        statements=tuple(map(_statement, terms)),
        limits=_limits(observed),
        stated_sd=torch.cat([term.sd for term in terms]),
        model_error=model_error if model_error.nan_to_num().any() else None,
    )
    return replace(errors, groups=_estimated(inputs, errors, fitted))


def noise_of_all(inputs: Inputs, size: int) -> Noise | None:
    """For observations that have yet to be generated."""
    if not inputs.recipe.data.given(*NOISE_KEYS):
        return None
    blank = Observed("data", inputs.recipe.data, Form((size,)), torch.zeros(size).double())
    return _noise(inputs, [_terms(inputs, blank)])


def _terms(inputs: Inputs, group: Observed) -> _Terms:
    table, form, known, key = group.table, group.form, group.known, group.key
    scale, zeros = table.noise_scale or 1.0, torch.zeros_like(group.values)
    terms = _Terms(
        group, zeros + (table.distribution == "poisson"), zeros, shrinkage=table.shrinkage
    )

    def sizes(name: str, positive: bool) -> Tensor:
        values = reading.for_each(inputs, f"{key}.{name}", table, getattr(table, name), form)
        with inputs.about(f"{key}.{name}"):
            inputs.checked(values.numpy(), "nan")
            given = known if known.any() else values.isfinite()
            Covariance.diagonal(values[given if positive else given & (values != 0)])
        return values

    if unknown_noise(table) and inputs.recipe.data.noise_samples is None:
        terms.variances = zeros + _spread(group) ** 2
    elif not table.estimates_noise and (given := table.given("noise_sd", "noise_variance")):
        alone = not table.given("noise_samples", "series")
        terms.variances = scale * sizes(given[0], alone) ** (2 if given[0] == "noise_sd" else 1)
    if table.model_error is not None and not table.estimates_model_error:
        terms.model_error = sizes("model_error", positive=False)
        terms.variances = terms.variances + terms.model_error.square()
        with inputs.about(f"{key}.model_error"):
            if table.distribution == "poisson":
                raise InputError('for counts it can only be "estimate"')
            if not table.given(*NOISE_KEYS, "series") and not terms.model_error[known].all():
                raise InputError(
                    f"where it is zero, there has to be one of {', '.join(NOISE_KEYS)}"
                )
    if table.noise_covariance is not None:
        terms.matrix = scale * _matrix(inputs, f"{key}.noise_covariance", group)
    if table.noise_samples is not None:
        terms.samples = _samples(inputs, key, table, form, known)
    if group.record:  # Until it is measured, a run is taken to scatter as nature does.
        terms.samples = math.sqrt(scale * (1 + group.windows)) * group.record.samples
    return terms


def unknown_noise(table: Group) -> bool:
    """Counts have a noise of their own. A model error that stands alone is all of the noise."""
    alone = table.estimates_model_error and not table.given(*NOISE_KEYS, "series")
    return (table.estimates_noise or alone) and table.distribution != "poisson"


def _spread(group: Observed) -> float:
    """Until it is estimated, the noise is taken to be as large as the data's own spread."""
    values = group.values[group.values.isfinite()]
    values = values.log() if group.table.distribution == "lognormal" else values
    if group.table.distribution == "poisson":  # The root of a count has a noise of one half.
        values = 2 * values.sqrt()
    return float(values.std(correction=0) or values.abs().max() or 1) if len(values) else 1.0


def _matrix(inputs: Inputs, key: str, group: Observed) -> Tensor:
    size, missing = group.form.size, reading.missing_of(inputs, group.table)
    with inputs.about(key):
        limits.require_dense(size, "this")
    found = inputs.labelled(key, group.table.noise_covariance, (size, size), missing)
    (axis,) = group.form.axes if len(group.form.axes) == 1 else (None,)
    with inputs.about(key):
        return inputs.checked(reading.reordered(found, (axis, axis)), "nan")


def _samples(inputs: Inputs, key: str, table: Group, form: Form, known: Tensor) -> Tensor:
    samples = reading.samples_of(inputs, key := f"{key}.noise_samples", table, form)
    with inputs.about(key):
        if samples.sum(0)[known].isnan().any():
            raise InputError("a sample lacks a value that was observed")
        return contrasts(samples).mul_(math.sqrt(table.noise_scale or 1.0))


def _runs(terms: list[_Terms]) -> Iterator[list[_Terms]]:
    """The groups in turn, with those whose samples have the same source as one."""
    run: list[_Terms] = []
    for term in terms:
        sources = {other.source for other in (*run, term)} - {None}
        if run and (len(sources) > 1 or term.matrix is not None or run[-1].matrix is not None):
            yield run
            run = []
        run.append(term)
    yield run


def _noise(inputs: Inputs, run: list[_Terms]) -> Noise:
    """Of the observations of these groups that are known."""
    variances, first = torch.cat([term.variances[term.group.known] for term in run]), run[0]
    if first.matrix is not None:
        with inputs.about(f"{first.group.key}.noise_covariance"):
            matrix = inputs.checked(first.matrix[first.group.known][:, first.group.known].numpy())
            return Covariance.dense(matrix + variances.diag())
    if not (sampled := [term for term in run if term.samples is not None]):
        return Covariance(variances.sqrt())
    # The longest memory among several series decides how many of their cosines serve.
    count, parts = min(len(term.samples) for term in run if term.samples is not None), []
    for term in run:
        samples = (
            term.variances.new_zeros(count, 1) if term.samples is None else term.samples[:count]
        )
        samples, known = samples.expand(-1, len(term.variances)), term.group.known
        parts.append(samples if known.all() else samples[:, known])
    group, sizes = sampled[0].group, [part.shape[1] for part in parts]
    with inputs.about(f"{group.key}.{'series' if group.record else 'noise_samples'}"):
        samples = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        return Sampled.of(samples, variances, sizes, sampled[0].shrinkage)


def _limits(observed: list[Observed]) -> Tensor | None:
    if all(group.limits is None for group in observed):
        return None
    ends = [math.nan * g.values.expand(2, -1) if g.limits is None else g.limits for g in observed]
    return torch.cat(ends, 1)


def _statement(terms: _Terms) -> Statement:
    group, table = terms.group, terms.group.table
    noise = "series" if group.record else "given" if terms.samples is None else "samples"
    model_error = "given" if terms.model_error.nan_to_num().any() else "none"
    if table.estimates_model_error or (table.estimates_noise and not unknown_noise(table)):
        model_error = "estimate"
    return Statement(
        group.form.size,
        "estimate" if unknown_noise(table) and noise == "given" else noise,
        model_error,
        table.distribution,
        not group.fitted,
        1 / (1 + group.windows),
        group.record.memories if group.record else math.inf,
    )


def _estimated(inputs: Inputs, errors: Errors, fitted: list[_Terms]) -> NoiseGroups | None:
    statements = [said for said in errors.statements if not said.validate]
    if not any(unknown := [said.estimated for said in statements]):
        return None
    counts = torch.tensor([int(term.group.known.sum()) for term in fitted])
    members = torch.eye(len(fitted), dtype=torch.float64)[unknown].repeat_interleave(counts, 1)
    floors, spreads = [], []
    for term, statement in zip(fitted, statements, strict=True):
        if not statement.estimated:
            continue
        given = statement.noise != "estimate"
        with inputs.about(f"{term.group.key}.{'model_error' if given else 'noise_sd'}"):
            if term.group.values.isfinite().sum() < FEWEST_TO_ESTIMATE:
                raise InputError("estimating a noise needs at least 3 observations; give its size")
        floors.append(float(given))
        spreads.append(_spread(term.group) / float(term.sd[term.group.known].median()))
    return NoiseGroups(
        members,
        members.new_tensor(floors) if any(floors) else None,
        members.new_tensor(spreads) if any(floors) else None,
        errors.likelihood(members.sum(0) > 0),
    )
