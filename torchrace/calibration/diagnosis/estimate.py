"""What is doubtful about an estimate: its place in the prior, its misfit, and its integration."""

import math

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.diagnosis.residuals import TOLERATED_RMSE
from torchrace.calibration.evidence import Edges, Numerics
from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.chance import FALSE_ALARM, by_scipy
from torchrace.calibration.setting import Setting
from torchrace.models.stiffness import STABLE
from torchrace.noise.series import SHORT_RECORD
from torchrace.problem.prior import PriorMap

AT_BOUND, AT_OPEN_BOUND, OPEN_GAP = 0.01, 0.1, 0.25
"""An estimate is at a bound if it is this much nearer to it than the prior's centre is. The second
share applies where the posterior's sd, in Gaussian coordinates, exceeds the third number."""
FEW_DEGREES = 2.5
"""With fewer degrees of freedom, an estimated noise has no variance."""
SCATTER_LEVEL = 0.05
"""A model whose scatter is all of the stated noise may seem to exceed it so often, at most."""
STEP_ERROR = 0.3
"""A whitened change of this length moves no parameter by more than this share of its sd."""
LONGEST_TICK = 0.1
"""A clock that is rounded by more than this share of the time step is as bad as a longer step."""


def with_edges_judged(prior: PriorMap, fit: Fit) -> Fit:
    bounded = prior.bounds is not None and fit.spans_unknowns
    sd = fit.colour(prior, fit.linear.root).norm(dim=1) if bounded else None
    sides = sides_at_bounds(prior, fit.parameters, sd)
    departures = (fit.colour(prior, fit.estimate[:, None])[:, 0] / prior.sd).abs().nan_to_num(0.0)
    for block, span in prior.parts:
        if block.name:
            departures[:, block.entries] = fit.estimate[:, span].abs().amax(1, True)
    limit = -special.ndtri(FALSE_ALARM / max(1, prior.rank) / 2)
    departures *= (departures > limit) & (sides == 0)
    fit = fit.changed(edges=Edges(sides, departures)).flagged(Flag.AT_BOUND, sides.any(1))
    off = not all(block.is_as_stated for block in prior.blocks)
    return fit.flagged(Flag.OUTSIDE_PRIOR, departures.any(1)).flagged(Flag.PRIOR_NOT_AS_STATED, off)


def sides_at_bounds(prior: PriorMap, parameters: Tensor, sd: Tensor | None) -> Tensor:
    """-1 or 1 for the `[trial, n_u]` parameters at a lower or an upper bound, and otherwise 0.

    At a bound means far closer than the prior's centre, by a gap that the data leave open.
    """
    if (bounds := prior.bounds) is None:
        return torch.zeros_like(parameters)
    nearness = AT_BOUND if sd is None else torch.where(sd > OPEN_GAP, AT_OPEN_BOUND, 0.0)
    places = parameters, prior.to_physical(prior.origin), bounds.lower, bounds.upper
    estimate, centre, *ends = map(bounds.scaled, places)
    lower, upper = ((estimate - end).abs() < nearness * (centre - end).abs() for end in ends)
    return upper.double() - lower.double()


def with_noise_judged(setting: Setting, fit: Fit) -> Fit:
    """Where the residuals' degrees of freedom cannot be counted, the RMSE has to do."""
    count, counted = setting.errors.count, fit.whole & ~fit.has(Flag.NOT_CONVERGED)
    limit = max(TOLERATED_RMSE, math.sqrt(special.chdtri(count, FALSE_ALARM) / count))
    far = fit.has(Flag.MISFIT_ABOVE_NOISE).where(counted, fit.rmse > limit)
    short = any(group.statement.memories < SHORT_RECORD for group in setting.groups)
    fit = fit.flagged(Flag.MISFIT_ABOVE_NOISE, far).flagged(Flag.SHORT_RECORD, fit.measured & short)
    fit = fit.flagged(Flag.FEW_RESIDUALS, fit.measured & (fit.errors.level_freedom < FEW_DEGREES))
    if (repeats := fit.repeats) is None:
        return fit
    if setting.prior.has_functions:
        # The stated noise covers the model's own, so that adds at most one to the mean square.
        promised = (1 + fit.linear.misfit.square().mean(1)).sqrt()
        missed = (repeats.count > 1) & (fit.rmse > TOLERATED_RMSE * promised)
        fit = fit.flagged(Flag.ESTIMATE_MISSES_DATA, missed & ~fit.errors.inferred)
    # The outputs of a run may all scatter together, so only the runs count as independent.
    freedom = repeats.count - 1
    by_chance = (by_scipy(special.chdtri, freedom, SCATTER_LEVEL) / freedom).sqrt()
    return fit.flagged(Flag.MODEL_SCATTERS, repeats.scatter > by_chance.clamp_min(TOLERATED_RMSE))


def with_numerics_judged(fit: Fit, found: Numerics) -> Fit:
    rounded = (found.rounding > STEP_ERROR) | (found.tick > LONGEST_TICK * found.dt)
    stiff, fit = found.decay * found.dt > STABLE, fit.changed(numerics=found)
    fit = fit.flagged(Flag.LOW_PRECISION, rounded).flagged(Flag.STIFF, stiff)
    return fit.flagged(Flag.COARSE_STEP, ~stiff & ~(found.change <= STEP_ERROR))
