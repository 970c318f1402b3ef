"""From the residuals of a linear fit to the errors that they show.

Estimated noise is white and of one size unless the residuals say otherwise, so that a fit whose
errors are independent keeps its error bars. A stated model error always has its smooth part.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.residuals import patterns
from torchrace.calibration.residuals.grid import Grid
from torchrace.calibration.residuals.mixing import Mixing, Weighing
from torchrace.calibration.residuals.sizes import beside_noise, sizes
from torchrace.calibration.residuals.smooth import MOST_CELLS, Block, Evidence, Hyperparameters
from torchrace.methods import algebra
from torchrace.methods.local import GaussNewton, LocalModel
from torchrace.methods.noise import Weighting
from torchrace.models.forms import Forms
from torchrace.noise.errors import Errors, Statement

WORTH_A_LOOK = (0.15, 0.01)
"""Independent errors are searched for a smooth part so often, in a long series and in a short one.
In a long one it then adds little to the error bars, but in a short one it doubles them."""
SHARED = 0.01
"""Groups of one shape count as sharing their errors if chance makes them so alike this seldom."""
SIZE_ITERATIONS = 3
"""The sizes change the fit, and with it the residuals. So many turns let both settle."""
FEWEST_DEGREES = 4
"""The tails of the error bars are no heavier than those of this Student's t."""
MOST_BLOCKS = 24
"""Each takes up to a second. Beyond so many, the groups with the most observations are examined."""
STRAY, STRAY_WEIGHTED = 2.5, 1.6
"""At three scales, Student's misfit is the first, or with estimated weights the second."""
CLEAR_OF_LIMITS = 2.0
"""A value is seen whatever its error where the model is so many sds beyond the limit."""


class Group(NamedTuple):
    name: str
    statement: Statement
    grid: Grid  # This has the rows at which a value was observed.
    rows: Tensor  # These include the rows that have only limits.

    @property
    def plain_residuals(self) -> bool:
        return self.statement.distribution != "student" and len(self.rows) == len(self.grid.rows)

    def key(self, name: str) -> str:
        return f"data.groups.{self.name}.{name}" if self.name else f"data.{name}"


@dataclass(frozen=True)
class Inferred:
    """What the residuals have shown beyond one size for each group's noise."""

    weighing: Weighing
    sd: Tensor  # [data]; this is each error's whole size, over the nominal one.
    # [group]; these are NaN where no smooth part was looked for.
    smooth_share: Tensor
    exponent: Tensor
    size_ratio: Tensor  # [group]; the largest noise is so many times the least.
    root: Tensor | None = None  # [unknown, unknown] of the posterior's covariance, as RᵀR

    @property
    def reweighs(self) -> bool:
        """Whether the errors are more than of one size for each group."""
        return self.root is not None or bool((self.size_ratio > 1).any())


@dataclass(frozen=True)
class Examiner:
    errors: Errors
    forms: Forms

    @cached_property
    def groups(self) -> list[Group]:
        """Those that are fitted."""
        errors, found = self.errors, []
        stated = zip(self.forms.slices().items(), errors.statements, strict=True)
        for (name, span), statement in ((a, b) for a, b in stated if not b.validate):
            first, last = torch.searchsorted(errors.present, torch.tensor([span.start, span.stop]))
            rows = torch.arange(int(first), int(last))
            seen = rows[errors.observations[errors.present[rows]].isfinite()]
            grid = Grid.of(self.forms.groups[name], seen, errors.present[seen] - span.start)
            found.append(Group(name, statement, grid, rows))
        return found

    def units(self, own_noise: float) -> Tensor:
        """`[data]` factors that add a model's own nominal noise to that of each series."""
        units = torch.ones(self.errors.count, dtype=torch.float64)
        for group in self.groups:
            if group.statement.noise == "series":
                units[group.rows] = (group.statement.record_share + own_noise**2) ** -0.5
        return units

    def typical(self, group: Group, fit: GaussNewton, scales: Tensor) -> Grid:
        """The group's rows whose residuals are plain samples of its errors.

        A stray value under heavy tails is none. Nor is a value near a detection limit, which was
        only seen if its error was on the right side. `scales` are the `[data]` estimated sizes.
        """
        errors, rows = self.errors, group.grid.rows
        residuals, kept = fit.misfit[rows], torch.ones_like(rows, dtype=torch.bool)
        if group.statement.distribution == "student":
            kept = residuals.abs() < (STRAY_WEIGHTED if group.statement.estimated else STRAY)
        if errors.limits is not None:
            lower, upper = errors.limits[:, errors.present[group.rows]]
            for side, ends in ((1, upper[lower == -math.inf]), (-1, lower[upper == math.inf])):
                if len(ends):
                    limit = ends.median().expand_as(errors.anchors)
                    at = (errors.departures(limit) / errors.noise.sd / scales)[rows]
                    kept &= side * (residuals - at) > CLEAR_OF_LIMITS
        return group.grid.only(kept)

    def plain(self, model: LocalModel, own_noise: float) -> Weighting:
        """Each group's noise has one size."""
        units, groups = self.units(own_noise).to(model.misfit), self.errors.groups
        if groups is None:
            return Weighting.plain(units)
        return groups.estimated(model.scaled(units)).times(units)

    def infer(self, model: LocalModel, own_noise: float, centre: Tensor | None) -> Inferred | None:
        """None if `plain` says all. The spread is about `centre`, or else about the best fit."""
        if not any(g.statement.open for g in self.groups):
            return None
        weighting, ratios = self._sized(model, self.plain(model, own_noise))
        fit, blank = weighting.applied(model).gauss_newton(), math.nan * ratios
        found = Inferred(Weighing(weighting), weighting.scales, blank, blank.clone(), ratios)
        units = self.units(own_noise) * weighting.scales
        blocks = {
            own: self._block(own, grid, fit, units)
            for own, grid in self._correlated(fit, weighting)
        }
        if blocks:
            return _averaged(found, blocks, model, fit, centre)
        limited = self.errors.groups is not None and self.errors.groups.limits is not None
        return found if limited or (ratios > 1).any() else None

    def _sized(self, model: LocalModel, plain: Weighting) -> tuple[Weighting, Tensor]:
        errors, weighting = self.errors, plain
        ratios = torch.ones(len(self.groups), dtype=torch.float64)
        chosen = {i: g for i, g in enumerate(self.groups) if g.statement.estimated}
        # Heavy tails and limits give residuals other sizes than their errors have.
        chosen = {i: g for i, g in chosen.items() if g.plain_residuals}
        for _ in range(SIZE_ITERATIONS):
            fit = weighting.applied(model).gauss_newton()
            nominal, spare = fit.misfit / weighting.weights, 1 - fit.influence.square().sum(1)
            signal = (errors.anchors[errors.present] + errors.noise.sd * nominal).abs()
            factors, freedom = torch.ones_like(nominal), math.inf
            for index, (_, statement, grid, _) in list(chosen.items()):
                rows, additive = grid.rows, statement.distribution != "lognormal"
                residuals = (nominal * plain.weights)[rows]
                if statement.noise == "estimate":
                    found = sizes(grid, residuals, spare[rows], signal[rows] if additive else None)
                elif errors.noise.independent:
                    found = beside_noise(errors.noise.sd[rows], nominal[rows], spare[rows])
                    found = found and found._replace(
                        variances=found.variances / plain.scales[rows] ** 2
                    )
                else:
                    found = None
                if found is None:
                    ratios[index] = 1
                    del chosen[index]
                    continue
                factors[rows], freedom = found.variances.rsqrt(), min(freedom, found.freedom)
                ratios[index] = factors[rows].max() / factors[rows].min()
            weighting = plain.times(factors, freedom)
            if not chosen:
                break
        return weighting, ratios

    def _correlated(
        self, fit: GaussNewton, weighting: Weighting
    ) -> Iterator[tuple[tuple[int, ...], Grid]]:
        """The groups of each block whose errors may have a smooth part, and its grid."""
        typical = [self.typical(group, fit, weighting.scales) for group in self.groups]
        open_ones = [
            index
            for index, group in enumerate(self.groups)
            if len(typical[index].rows) > 1 and group.statement.open
        ]
        open_ones = sorted(open_ones, key=lambda i: -len(self.groups[i].rows))[:MOST_BLOCKS]

        def kind(index: int) -> tuple[object, ...]:
            group = self.groups[index]
            return group.grid.shape, group.statement.noise, group.statement.model_error

        for _, alike in groupby(sorted(open_ones, key=kind), kind):
            grids = {index: typical[index] for index in alike}
            both = Grid.stacked(list(grids.values()))
            if len(grids) > 1 and patterns.across_last_axis(both, fit) < SHARED:
                yield tuple(grids), both
                continue
            for index, grid in grids.items():
                short = (1 - fit.influence[grid.rows].square().sum(1)).sum() < patterns.SHORT
                pattern = patterns.clearest(patterns.patterns(grid, fit), WORTH_A_LOOK[int(short)])
                announced = self.groups[index].statement.model_error != "none"
                if pattern and (announced or not pattern.tentative):
                    yield (index,), pattern.grid
                elif announced:
                    yield (index,), grid

    def _block(self, own: tuple[int, ...], grid: Grid, fit: GaussNewton, scales: Tensor) -> Block:
        """`scales` are the `[data]` units of the fit's misfits, over the stated noise."""
        errors, rows, statement = self.errors, grid.rows, self.groups[own[0]].statement
        sd, whitening = errors.noise.sd[rows], None
        if not errors.noise.independent and len(rows) <= MOST_CELLS:
            units = torch.nn.functional.one_hot(rows, errors.count) * errors.noise.sd
            whitening = errors.noise.whiten(units)[:, rows].T
            whitening = None if whitening.count_nonzero() == len(rows) else whitening
        if statement.model_error == "given" and errors.model_error is not None:
            amplitudes = errors.model_error[errors.present[rows]] / sd
            return Block(grid, 1 - amplitudes.square(), amplitudes, None, whitening)
        known = scales[rows] ** -2 * (statement.noise != "estimate")
        spare = max(1.0, len(rows) - float(fit.influence[rows].square().sum()))
        variance = float(fit.misfit[rows].square().sum()) / spare
        # An excess below the mean square's own sampling error cannot be told from none.
        excess = max(variance - float(known.mean()), float(known.mean()) / math.sqrt(spare), 1e-12)
        if whitening is not None:
            excess /= float(whitening.square().sum()) / len(rows)
        amplitudes = 1 / sd if len(own) == 1 else torch.ones_like(sd)
        if known.max() > known.min() and len(own) == 1:  # `beside_noise` has found its sizes.
            amplitudes = (1 - known).clamp_min(1e-6).sqrt()
        return Block(grid, known, amplitudes / algebra.rms(amplitudes), excess, whitening)


def _averaged(
    found: Inferred,
    blocks: dict[tuple[int, ...], Block],
    model: LocalModel,
    fit: GaussNewton,
    centre: Tensor | None,
) -> Inferred:
    """The fit weighs by the mean covariance, and its spread is that of the mixture over the draws.

    Here the parameters are in standard errors of `fit`, so the Gram matrices are well conditioned.
    """
    columns = torch.cat([fit.influence, fit.misfit[:, None]], 1)
    prior = torch.cat([(1 / fit.singular_values).diag(), (fit.axes @ fit.mean)[:, None]], 1)
    evidence = [Evidence(block, columns[block.grid.rows]) for block in blocks.values()]
    others = columns.index_fill(0, torch.cat([block.grid.rows for block in blocks.values()]), 0)
    fixed = prior.T @ prior + others.T @ others
    fixed[-1, -1] += 1  # A constant in the loss keeps the matrix definite when the fit is exact.
    parts = [own.columns.T @ own.columns for own in evidence]
    grams, mixed, sd, generator = [], [], found.sd.clone(), seeds.generator("errors")
    for index, (groups, own) in enumerate(zip(blocks, evidence, strict=True)):
        rest = fixed + sum(part for other, part in enumerate(parts) if other != index)
        summary = _summarised(own, own.draws(rest, generator))
        grams.append(summary.grams)
        parts[index], block = summary.grams.mean(0), own.block
        mixed.append((block.grid.rows, block.cells, summary.covariance, summary.within))
        sd[block.grid.rows] *= summary.sd
        found.smooth_share[list(groups)], found.exponent[list(groups)] = summary[-2:]
    weighing = Weighing(found.weighing.diagonal, Mixing.of(mixed))
    final = weighing.applied(model).gauss_newton()
    about = fit.singular_values * (
        fit.axes @ ((final.mean if centre is None else centre) - fit.mean)
    )
    covariance, freedom = _mixture(fixed + torch.stack(grams).sum(0), about)
    root = torch.linalg.cholesky(covariance).T / fit.singular_values @ fit.axes
    # Noise in the Jacobian has passed for information, as it does in any fit.
    root = root @ final.axes.T * (final.widths() * final.singular_values) @ final.axes
    diagonal = replace(weighing.diagonal, freedom=min(freedom, weighing.diagonal.freedom))
    return replace(found, weighing=replace(weighing, diagonal=diagonal), sd=sd, root=root)


class _Summary(NamedTuple):
    grams: Tensor  # [draw, axis + 1, axis + 1]
    covariance: Tensor  # [cell, cell], the mean
    within: float  # Differences within cells are given this variance.
    sd: Tensor  # [m]
    smooth_share: float
    exponent: float


def _summarised(evidence: Evidence, draws: list[Hyperparameters]) -> _Summary:
    block, grams, mean = evidence.block, [], torch.zeros(())
    for hyper in draws:
        covariance = block.covariance(hyper)
        grams.append(evidence.gram(covariance)[0])
        mean = mean + covariance / len(draws)
    counts = block.counts[block.cells]
    measured = float(evidence.within[-1, -1]) / max(1, len(counts) - len(mean))
    # Differences within cells may be correlated too, so they count no more than the finest sums.
    within = max(measured, float(torch.linalg.eigvalsh(mean)[0]))
    variances = mean.diagonal()
    if block.whitening is not None:  # The error's size is wanted as it is before the whitening.
        unwhitened = replace(block, whitening=None)
        variances = torch.stack([unwhitened.covariance(own).diagonal() for own in draws]).mean(0)
    sd = ((variances[block.cells] + measured * (counts - 1)) / counts).sqrt()
    share, exponent = torch.tensor([[h.smooth_share, h.exponent] for h in draws]).mean(0).tolist()
    return _Summary(
        torch.stack(grams) + evidence.within / within, mean, within, sd, share, exponent
    )


def _mixture(grams: Tensor, about: Tensor) -> tuple[Tensor, float]:
    """The scale and freedom of a Student's t like the mixture of these `[draw, ...]` fits."""
    covariances = torch.cholesky_inverse(torch.linalg.cholesky(grams[:, :-1, :-1]))
    gaps = (covariances @ grams[:, :-1, -1:])[..., 0] + about
    doubt = float(covariances.diagonal(dim1=1, dim2=2).log().var(0).max())
    freedom = max(FEWEST_DEGREES, 1 + 2 / max(doubt, 1e-6))
    return (covariances.mean(0) + gaps.T @ gaps / len(gaps)) * (1 - 2 / freedom), freedom
