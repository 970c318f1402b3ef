"""Find the groups whose errors have a smooth part, and allow for it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.grid import Grid
from torchrace.calibration.residuals.importance import KEPT_DRAWS
from torchrace.calibration.residuals.patterns import INTERLEAVED, SHORT_SERIES, Sample
from torchrace.calibration.residuals.smooth import MOST_CELLS, Averaged, SmoothErrors
from torchrace.calibration.setting import FittedGroup, Setting
from torchrace.methods import algebra
from torchrace.methods.local import GaussNewton, LocalModel

WORTH_A_LOOK, WORTH_A_LOOK_IF_SHORT = 0.15, 0.01
"""Independent errors are searched for a smooth part so often, in a long series and in a short one.
In a long one it then adds little to the error bars, but in a short one it doubles them."""
SHARING_LEVEL = 0.01
"""Groups of one shape count as sharing their errors if chance makes them so alike this seldom."""
HEAVIEST_TAILS = 4
"""The tails of the error bars are no heavier than those of Student's t with this freedom."""
MOST_EXAMINED = 24
"""Each takes up to a second. Beyond so many, the groups with the most observations are examined."""
STRAY, STRAY_WEIGHTED = 2.5, 1.6
"""At three scales, Student's misfit is the first, or with estimated weights the second."""
CLEAR_OF_LIMITS = 2.0
"""A value is seen whatever its error where the model is so many sds beyond the limit."""


class _Candidate(NamedTuple):
    """Groups that share a smooth error in some trials, on one layout."""

    block: int  # No trial has two candidates with the same number.
    groups: list[int]
    sample: Sample
    chosen: Tensor  # [trial]


def typical(setting: Setting, group: FittedGroup, linear: GaussNewton, scales: Tensor) -> Sample:
    """The group's residuals that are plain samples of its errors, whose sizes are `scales`.

    A stray value under heavy tails is none. Nor is a value near a detection limit, which was only
    seen if its error was on the right side.
    """
    errors, rows = setting.errors, group.grid.rows
    residuals = linear.misfit[:, rows]
    kept = torch.ones_like(residuals, dtype=torch.bool)
    if group.statement.distribution == "student":
        kept = residuals.abs() < (STRAY_WEIGHTED if group.statement.estimated else STRAY)
    if errors.limits is not None:
        lower, upper = errors.limits[:, errors.present[group.rows]]
        for side, ends in ((1, upper[lower == -math.inf]), (-1, lower[upper == math.inf])):
            if len(ends):
                limit = ends.median().expand_as(errors.anchors)
                at = (errors.departures(limit) / errors.noise.sd / scales)[:, rows]
                kept &= side * (residuals - at) > CLEAR_OF_LIMITS
    return Sample.of(group.grid, kept, linear)


def with_correlations(
    setting: Setting, model: LocalModel, errors: FittedErrors, scatter: Tensor
) -> FittedErrors:
    """The fit weighs by the mean covariance, and its spread is that of the mixture over the draws.

    The parameters are in standard errors of the uncorrelated fit, so that the Gram matrices are
    well conditioned.
    """
    linear = errors.applied(model).gauss_newton()
    candidates = [found for found in _candidates(setting, linear, errors) if found.chosen.any()]
    if not candidates:
        return errors
    gram, scales = _gram(linear), setting.units(scatter) * errors.scales
    departures = gram.new_zeros(len(gram), KEPT_DRAWS, *gram.shape[1:])
    for candidate in candidates:
        rows, group = candidate.chosen.nonzero()[:, 0], setting.groups[candidate.groups[0]]
        sample = candidate.sample.only(rows)
        smooth = _smooth_errors(setting, group, sample, scales[rows], len(candidate.groups) == 1)
        rest = gram[rows] - sample.columns.mT @ sample.columns
        averaged = smooth.averaged(rest, seeds.generator("errors", candidate.block))
        gram[rows] = rest + averaged.grams.mean(1)
        departures[rows] += averaged.grams - averaged.grams.mean(1, keepdim=True)
        part = _with_block(trialwise.select(errors, rows), candidate, smooth.cells, averaged)
        errors = trialwise.placed(errors, rows, part, len(gram))
    return _with_mixture(errors, model, linear, gram[:, None] + departures)


def _gram(linear: GaussNewton) -> Tensor:
    """`[trial, axis + 1, axis + 1]`, of the influences and residuals of data and prior."""
    data = torch.cat([linear.influence, linear.misfit[..., None]], -1)
    mean = linear.axes @ linear.mean[..., None]
    prior = torch.cat([(1 / linear.singular_values).diag_embed(), mean], -1)
    gram = data.mT @ data + prior.mT @ prior
    gram[:, -1, -1] += 1  # A constant in the loss keeps the matrix definite when the fit is exact.
    return gram


def _candidates(
    setting: Setting, linear: GaussNewton, errors: FittedErrors
) -> Iterator[_Candidate]:
    groups = setting.groups
    examined = [i for i, g in enumerate(groups) if g.statement.open and len(g.grid.rows) > 1]
    examined = sorted(examined, key=lambda index: -groups[index].size)[:MOST_EXAMINED]

    def kind(index: int) -> tuple[object, ...]:
        group = groups[index]
        return group.grid.shape, group.statement.noise, group.statement.model_error

    for _, alike in groupby(sorted(examined, key=kind), kind):
        samples = {i: typical(setting, groups[i], linear, errors.scales) for i in alike}
        shared = torch.zeros_like(errors.inferred)
        if len(samples) > 1:
            grid = Grid.stacked([sample.grid for sample in samples.values()])
            both = Sample.of(grid, torch.cat([each.kept for each in samples.values()], 1), linear)
            shared = both.across_last_axis() < SHARING_LEVEL
            yield _Candidate(examined.index(min(samples)), list(samples), both, shared)
        for index, sample in samples.items():
            short, announced = (
                sample.spare < SHORT_SERIES,
                groups[index].statement.model_error != "none",
            )
            pattern = sample.clearest(torch.where(short, WORTH_A_LOOK_IF_SHORT, WORTH_A_LOOK))
            found = pattern.found & (~pattern.tentative | announced)
            chosen = (found | announced) & ~shared & (sample.kept.sum(1) > 1)
            layouts = pattern.series.where(found, 1)
            for series in (1, *INTERLEAVED) if len(sample.grid.shape) == 1 else (1,):
                if (taken := chosen & (layouts == series)).any():
                    laid_out = replace(sample, grid=sample.grid.interleaved(series))
                    yield _Candidate(examined.index(index), [index], laid_out, taken)


def _smooth_errors(
    setting: Setting, group: FittedGroup, sample: Sample, scales: Tensor, alone: bool
) -> SmoothErrors:
    """`scales` are the `[trial, data]` units of the sample's residuals, over the stated noise."""
    errors, rows, said = setting.errors, sample.grid.rows, group.statement
    sd, whitening = errors.noise.sd[rows].expand_as(sample.kept), None
    if not errors.noise.independent and len(rows) <= MOST_CELLS:
        units = torch.nn.functional.one_hot(rows, errors.count) * errors.noise.sd
        whitening = errors.noise.whiten(units)[:, rows].T
        whitening = None if whitening.count_nonzero() == len(rows) else whitening
    if said.model_error == "given" and errors.model_error is not None:
        amplitudes = errors.model_error[errors.present[rows]] / sd
        return SmoothErrors(sample, 1 - amplitudes.square(), amplitudes, None, whitening)
    known = 0 * sd if said.noise == "estimate" else scales[:, rows] ** -2
    # An excess below the mean square's sampling error cannot be told from none.
    least = (known.mean(1) / sample.spare.clamp_min(1).sqrt()).clamp_min(1e-12)
    excess = (sample.variance - known.mean(1)).maximum(least)
    if whitening is not None:
        excess = excess / whitening.square().sum() * len(rows)
    amplitudes = torch.ones_like(sd)
    if alone:  # Where the known part is uneven, `beside_noise` has found the error's sizes.
        uneven = known.amax(1, True) > known.amin(1, True)
        amplitudes = (1 - known).clamp_min(1e-6).sqrt().where(uneven, 1 / sd)
    amplitudes = amplitudes / algebra.rms(amplitudes)[:, None]
    return SmoothErrors(sample, known, amplitudes, excess, whitening)


def _with_block(
    errors: FittedErrors, candidate: _Candidate, cells: Tensor, averaged: Averaged
) -> FittedErrors:
    """With the candidate's part of M. The `errors` are a copy, and have only its trials."""
    rows, zeros, side = (
        candidate.sample.grid.rows,
        0 * errors.weights,
        averaged.inverse_root.shape[1],
    )
    if (
        errors.roots is None
        or errors.cells is None
        or errors.shares is None
        or errors.within is None
    ):
        places = torch.stack([zeros, zeros], 1).long()
        blank = replace(
            errors, roots=zeros[:, :0, None, None], cells=places, shares=zeros, within=0 * zeros
        )
        return _with_block(blank, candidate, cells, averaged)
    shape = list(map(max, errors.roots.shape[1:], (candidate.block + 1, side, side)))
    roots = trialwise.padded(errors.roots, shape)
    roots[:, candidate.block, :side, :side] = averaged.inverse_root - torch.eye(side).to(zeros)
    errors.cells[:, 0, rows], errors.cells[:, 1, rows] = candidate.block, cells
    errors.shares[:, rows] = averaged.shares
    errors.within[:, rows] = (averaged.within[:, None] - 1) * (averaged.shares > 0)
    errors.sd[:, rows] *= averaged.sd
    errors.smooth_share[:, candidate.groups] = averaged.smooth_share[:, None]
    errors.exponent[:, candidate.groups] = averaged.exponent[:, None]
    return replace(errors, roots=roots)


def _with_mixture(
    errors: FittedErrors, model: LocalModel, linear: GaussNewton, grams: Tensor
) -> FittedErrors:
    """With the scale and the freedom of a Student's t like the mixture of `[trial, draw]` fits."""
    final, precisions = errors.applied(model).gauss_newton(), grams[..., :-1, :-1]
    covariances = algebra.solve(
        precisions, algebra.identity_like(precisions).expand_as(precisions), 0.0
    )
    about = linear.singular_values * algebra.applied(linear.axes, final.mean - linear.mean)
    gaps = algebra.applied(covariances, grams[..., :-1, -1]) + about[:, None]
    doubt = covariances.diagonal(0, -2, -1).log().var(1).amax(1)
    freedom = (1 + 2 / doubt.clamp_min(1e-6)).clamp_min(HEAVIEST_TAILS)
    covariance = covariances.mean(1) + gaps.mT @ gaps / gaps.shape[1]
    root = algebra.cholesky(covariance * (1 - 2 / freedom)[:, None, None]).mT
    root = root / linear.singular_values[:, None] @ linear.axes
    # Noise in the Jacobian has passed for information, as it does in any fit.
    root = root @ final.axes.mT * final.singular_values[:, None] @ final.root
    return replace(
        errors,
        posterior_root=root.where(errors.correlated[:, None, None], 0),
        freedom=errors.freedom.minimum(freedom).where(errors.correlated, errors.freedom),
    )
