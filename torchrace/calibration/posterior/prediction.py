"""The outputs that a fit expects, of fitted observations and of all others, without another run."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.calibration.fit import Fit, Prediction, Spread, Way
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.laws import Growth
from torchrace.calibration.setting import Setting
from torchrace.emulation import scales
from torchrace.emulation.process import MOST_FOR_FITTING, GaussianProcess
from torchrace.methods import algebra
from torchrace.models.forms import Form
from torchrace.noise.errors import Errors

NEAREST_PER_UNKNOWN, MOST_SPARE_RUNS = 12, 600
"""The regression takes so many of the nearest runs for each unknown, but no more than the second
number beyond those that a plane needs."""
CURVATURE = 0.01
"""A run d standard errors away is taken to leave the plane by this share of d² noise sds."""
ON_THE_PLANE = 1e-9
"""No run is taken to be closer to the plane than this share of the noise."""
FAR = 30.0
"""From so many standard errors on, a run's departure from the plane follows no smooth law."""
TYPICAL = (0.3, 5.0)
"""A run is like a draw if its mean square distance, in standard errors, lies between these."""
CURVED = 0.5
"""Such runs may miss the plane by this share of the sd of a predicted observation."""
MOST_DRAWN, FEWEST_DRAWN, DRAWN_NUMBERS = 400, 100, 2**22
"""So many runs stand for a posterior, or fewer if they would come to over so many numbers."""
FAINT = 1e-5
"""A pattern that varies the outputs by less than this share of their spread is not emulated."""
ROWS_AT_ONCE = 256
"""The table of runs is read in pieces of so many, since it need not fit in memory."""


@dataclass(frozen=True)
class PlacedRuns:
    """The table of runs, as the posterior of each trial sees it."""

    table: NDArray[Any]
    offsets: Tensor  # [trial, run, axis], from the mean in standard deviations
    squares: Tensor  # [trial, run], their mean square; infinite where a run failed

    @classmethod
    def of(cls, setting: Setting, fit: Fit, spread: Spread, table: NDArray[Any]) -> Self:
        prior = setting.prior.extended(None if fit.joined is None else fit.joined[0])
        pieces = np.split(table["parameters"], range(0, len(table), ROWS_AT_ONCE)[1:])
        white = torch.cat([prior.whitened(torch.tensor(piece)) for piece in pieces])
        offsets = spread.standardised(white - spread.mean[:, None])
        squares = offsets.square().mean(-1).nan_to_num(math.inf, math.inf)
        squares[:, torch.tensor(table["failed"])] = math.inf
        return cls(table, offsets, squares)

    def outputs(self, rows: Tensor) -> Tensor:
        """`[trial, k]` -> `[trial, k, n_d]`."""
        return torch.tensor(self.table["outputs"][rows.numpy()])

    def at(self, rows: Tensor) -> Tensor:
        return self.offsets.take_along_dim(rows[..., None], 1)


def with_prediction(setting: Setting, fit: Fit, table: NDArray[Any] | None) -> Fit:
    """Where a misfit is linear in its output, the fit's Jacobian gives the plane. The `table` of
    runs gives the rest, and the runs that have checked the fit check that too."""
    errors, model, spread = setting.errors, fit.model, fit.spread
    assert spread
    steps = torch.cat([(spread.mean - model.centre)[:, None], spread.root], 1)
    misfits = (steps if model.basis is None else steps @ model.basis.mT) @ model.jacobian.mT
    misfits[:, 0] += model.misfit
    plane = errors.noise.colour(misfits)
    plane[:, 0] += _on_scale(errors, errors.observations)[errors.present]
    direct = ~errors.following("student", "poisson") & errors.observations.isfinite()
    whole = (direct := direct[errors.present]).sum() == len(errors.observations)
    draws, runs = _representative_draws(fit, len(errors.observations)), None
    if table is not None and len(table) and not (whole and draws is None):
        runs = PlacedRuns.of(setting, fit, spread, table)
    if not whole:
        regressed = _regressed(errors, fit, runs, 1 + spread.axes.shape[1])
        plane = regressed.index_copy_(2, errors.present[direct], plane[..., direct])
    prediction = Prediction(plane, error_sd(setting, fit, physical(errors, plane[:, 0])))
    if runs and draws is not None:
        offsets = spread.standardised(draws - spread.mean[:, None])
        if fit.run_draws is None and (fit.way == Way.EMULATED).all():
            drawn = _emulated(errors, runs, offsets)
        else:
            drawn = runs.outputs(_nearest(runs, offsets))
        prediction = replace(prediction, drawn=drawn)
    elif runs:
        curved = _leaves_the_plane(errors, prediction, runs) & ~fit.scatters
        fit = fit.flagged(Flag.CURVED_FORECAST, curved & (fit.way == Way.LINEAR))
    return fit.changed(prediction=prediction)


def drawn_count(outputs: int) -> int:
    return max(FEWEST_DRAWN, min(MOST_DRAWN, DRAWN_NUMBERS // outputs))


def evenly_drawn(fit: Fit, count: int) -> Tensor:
    """`[trial, count, unknown]` of the fit's draws, each as often as its weight says."""
    assert fit.draws is not None and fit.shares is not None
    levels = ((torch.arange(count).to(fit.shares) + 0.5) / count).repeat(len(fit.shares), 1)
    chosen = torch.searchsorted(fit.shares.cumsum(1), levels).clamp(max=fit.shares.shape[1] - 1)
    return fit.draws.take_along_dim(chosen[..., None], 1)


def _representative_draws(fit: Fit, outputs: int) -> Tensor | None:
    """None unless runs were made across the posterior. Those of a noisy model would add scatter."""
    if fit.run_draws is not None:
        return fit.run_draws
    if fit.draws is None or (fit.scatters | (fit.way == Way.TABLE)).any():
        return None
    return evenly_drawn(fit, drawn_count(outputs))


def _nearest(runs: PlacedRuns, offsets: Tensor) -> Tensor:
    """The `[trial, draw]` rows of the runs that are nearest, in units of the draws' own spread."""
    factor = algebra.cholesky(offsets.mT @ offsets / offsets.shape[1], 1.0)
    draws, points = (algebra.forward_solve(factor, each.mT).mT for each in (offsets, runs.offsets))
    distances = torch.cdist(draws, points.nan_to_num(0.0, 0.0, 0.0))
    return distances.masked_fill_(runs.squares[:, None].isinf(), math.inf).argmin(2)


def _emulated(errors: Errors, runs: PlacedRuns, offsets: Tensor) -> Tensor:
    """`[1, draw, n_d]`. The runs of an emulator are few, and lie beside the draws, not at them."""
    distances = torch.cdist(runs.offsets[0].nan_to_num(0.0, 0.0, 0.0), offsets[0]).amin(1)
    distances = distances.where(runs.squares[0].isfinite(), math.inf)
    count = int((distances <= distances.min() + FAR).sum())
    rows = distances.argsort()[: min(count, MOST_FOR_FITTING)]
    points, outputs = runs.offsets[0, rows], _on_scale(errors, runs.outputs(rows[None])[0])
    apart = scales.distinct(points)
    points, outputs, known = points[apart], scales.filled(outputs[apart]), outputs.isfinite().any(0)
    inputs, scale = (scales.Scale.of(each, False) for each in (points, outputs))
    process = GaussianProcess.fit(inputs(points), scale(outputs), least=FAINT, local=True)
    found = physical(errors, scale.undone(process(inputs(offsets[0]))))
    return found.where(known, math.nan)[None]


def _leaves_the_plane(errors: Errors, prediction: Prediction, runs: PlacedRuns) -> Tensor:
    """The `[trial]` ones in which typical runs miss it at an output that was not fitted."""
    typical = (TYPICAL[0] < runs.squares) & (runs.squares < TYPICAL[1])
    # The latest runs are those of the check.
    rows = typical.long().argsort(stable=True)[:, -NEAREST_PER_UNKNOWN:]
    plane, outputs = prediction.plane, _on_scale(errors, runs.outputs(rows))
    gaps = outputs - plane[:, :1] - runs.at(rows) @ plane[:, 1:]
    gaps = gaps / runs.squares.gather(1, rows).clamp_min(1)[..., None]
    gaps = gaps.square().where(typical.gather(1, rows)[..., None], math.nan).nanmean(1).sqrt()
    sd = plane[:, 1:].norm(dim=1).hypot(prediction.error_sd.nan_to_num(0.0))
    curved = gaps > CURVED * sd + ON_THE_PLANE * plane[:, 0].abs()
    return curved.index_fill_(1, errors.present, False).any(1)


def _on_scale(errors: Errors, outputs: Tensor) -> Tensor:
    return outputs.clamp_min(1e-300).log().where(errors.logarithmic, outputs)


def physical(errors: Errors, values: Tensor) -> Tensor:
    """`[..., n_d]` values of the plane -> outputs."""
    return values.exp().where(errors.logarithmic, values)


def outputs_at(errors: Errors, fit: Fit, white: Tensor) -> Tensor:
    """`[point, unknown]` -> `[point, n_d]`."""
    assert fit.spread and fit.prediction
    offsets, plane = white - fit.spread.mean[..., None, :], fit.prediction.plane
    return physical(
        errors, plane[..., :1, :] + fit.spread.standardised(offsets) @ plane[..., 1:, :]
    )


def _regressed(errors: Errors, fit: Fit, runs: PlacedRuns | None, terms: int) -> Tensor:
    """A plane of so many terms, by generalised least squares on the nearest runs.

    What a run owes to curvature is nearly the same as for a run beside it. So their difference
    gives the slope as well as it gives the fit's Jacobian, however short it is.
    """
    most = min(NEAREST_PER_UNKNOWN * terms, terms + MOST_SPARE_RUNS)
    if runs is None or (count := min(int(runs.squares.isfinite().sum(1).min()), most)) < terms:
        return fit.rmse.new_full((len(fit.flags), terms, len(errors.observations)), math.nan)
    nearest = runs.squares.argsort()[:, :count].sort().values
    outputs, offsets = _on_scale(errors, runs.outputs(nearest)), runs.at(nearest)
    # These are the covariances of random terms of the second, third and fourth order.
    products, squares = offsets @ offsets.mT / (terms - 1), runs.squares.gather(1, nearest)
    smooth = CURVATURE**2 * products.square() * (1 + products / FAR + (products / FAR).square())
    rough = (ON_THE_PLANE + fit.noise[:, None]).square() + (squares / FAR) ** 5
    sd = (smooth.diagonal(0, 1, 2) + rough).sqrt()[..., None]
    factor = algebra.cholesky((smooth + rough.diag_embed()) / sd / sd.mT, 1e-13)
    # The intercept is taken out first, so that outputs far from zero keep their digits.
    origin = outputs.take_along_dim(sd.argmin(1, True), 1)
    design = algebra.forward_solve(factor, torch.cat([sd**0, offsets], -1) / sd)
    plane: Tensor = torch.linalg.pinv(design) @ algebra.forward_solve(
        factor, (outputs - origin) / sd
    )
    plane[:, :1] += origin
    return plane


def error_sd(setting: Setting, fit: Fit, outputs: Tensor) -> Tensor:
    """`[trial, n_d]`. Those that are not fitted are like their group's."""
    errors = setting.errors
    stated = math.nan * errors.observations if errors.stated_sd is None else errors.stated_sd
    stated = stated.index_copy(0, errors.present, errors.noise.sd)
    if errors.count == len(stated):
        return stated * fit.errors.sd
    factors = torch.full_like(outputs, math.nan).index_copy_(1, errors.present, fit.errors.sd)
    for (form, span), said in zip(setting.spans, errors.statements, strict=True):
        sd, part = stated[span], factors[:, span]
        if said.validate and said.estimated:  # Its residuals are all there is to go by.
            sizes = (errors.all_departures(outputs)[:, span] / sd).square().nanmean(1, True).sqrt()
            part[:] = sizes if said.noise == "estimate" else sizes.clamp_min(1)
        sd[:] = sd.where(sd > 0, sd.nanmedian())
        if not (fitted := part.isfinite().all(0)).any() or fitted.all():
            continue
        if said.noise == "estimate":
            signal = outputs[:, span].abs() * (said.distribution == "gaussian")
            part[:, ~fitted] = _grown(form, signal.nan_to_num(0.0), part)[:, ~fitted]
        else:
            part[:, ~fitted] = _lent(sd[fitted], part[:, fitted], sd[~fitted])
    return stated * factors.nan_to_num(1.0)


def _grown(form: Form, signal: Tensor, factors: Tensor) -> Tensor:
    """The `[trial, n]` sizes at this signal, by the law and the levels of the `factors`."""
    sizes = Growth.of(signal, factors.square(), math.inf)(signal)
    shape = form.lattice
    ratios = (factors / sizes).square().unflatten(1, shape)
    levels = ratios.nanmean(1 + shape.index(max(shape)), True).nan_to_num(1.0).sqrt()
    return sizes * levels.expand_as(ratios).flatten(1)


def _lent(sd: Tensor, factors: Tensor, others: Tensor) -> Tensor:
    """The `[trial, m]` factors of these `[m]` stated sds, interpolated at the `others`."""
    levels, which = sd.unique(return_inverse=True)
    squares = factors.new_zeros(len(factors), len(levels)).index_add_(1, which, factors.square())
    means = (squares / which.bincount()).sqrt()
    above = torch.searchsorted(levels, others).clamp(max=len(levels) - 1)
    below = (above - 1).clamp_min(0)
    shares = (
        ((others - levels[below]) / (levels[above] - levels[below])).nan_to_num(0.0).clamp(0, 1)
    )
    return means[:, below].lerp(means[:, above], shares)
