"""What is doubtful about the search behind a fit. A fit's restarts are consecutive trials."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.evidence import Search
from torchrace.calibration.fit import CLOSE_FOR_EACH, Fit, Way
from torchrace.calibration.flags import FAILED_CHECK, Flag
from torchrace.calibration.record import FitRecord
from torchrace.engine.record import Status
from torchrace.problem.prior import PriorMap

CONVERGED_WITHIN = 0.5
"""An estimate has converged within this squared distance of the best fit, in standard errors."""
MANY_FAILURES, FEW_FAILURES = 0.1, 2
"""A larger share of failed runs hints at a poor prior, unless they are no more than this count."""
APART = 2
"""Two minima count as different from so many standard errors apart, beyond their estimates'
scatter."""
RIVAL = 6.0
"""A minimum whose loss is higher by less than this holds over a twentieth of the probability."""
WIDTHS_AGREE = 0.6
"""An ensemble's sampling error may explain this much of the logarithm of its width."""


@dataclass(frozen=True)
class Searched:
    """A search, as its run folder describes it."""

    record: FitRecord
    ensembles: trialwise.Flat
    method: str
    samples: bool  # The method's last ensemble is meant to be a sample of the posterior.
    has_target: bool

    def ended_itself(self, status: Tensor) -> Tensor:
        return (status == Status.STALLED) | ((status == Status.REACHED) & (not self.has_target))


def with_search_judged(prior: PriorMap, fit: Fit, searched: Searched) -> Fit:
    record, fits = searched.record, len(fit.restart)
    status, converged = record.status[fit.restart, 0], torch.zeros_like(fit.measured)
    if record.converged is not None:
        converged = record.converged[fit.restart]
    # Other methods have no measured Jacobian to judge by, and `auto` may have been cut off.
    unsure = fit.measured & ~(searched.ended_itself(status) & (searched.method == "auto"))
    unsure |= fit.elsewhere
    if unsure.any():
        allowed = CONVERGED_WITHIN + CLOSE_FOR_EACH * fit.unknowns * (
            fit.scatters | searched.samples
        )
        converged = (fit.whole & (fit.distance(fit.estimate) < allowed)).where(unsure, converged)
    # At a kink, a Jacobian promises a gain that no descent can find.
    kinked = (fit.has(FAILED_CHECK) | (fit.way == Way.SAMPLED)) & ~fit.cut_short
    converged = converged | (fit.way == Way.TABLE) | (fit.elsewhere & kinked)

    elsewhere = _elsewhere(prior, fit, record) & converged[:, None]
    rivals = record.best_loss.view(fits, -1) < record.best_loss[fit.restart, None] + RIVAL
    settled = fit.elsewhere | fit.has(Flag.SEVERAL_MINIMA)
    failed = runs = missing = filled = torch.zeros_like(status)
    if health := record.health:
        failed, runs = (
            n.view(fits, -1).sum(1) for n in (health.failed, health.failed + health.succeeded)
        )
        if health.gaps is not None and (never := health.never_given()) is not None:
            missing, filled = (
                gaps[fit.restart].sum(1) for gaps in (never, (health.gaps > 0) & ~never)
            )
    found = Search(status, failed, runs, missing, filled, elsewhere.sum(1), converged & False)
    raised = {
        Flag.NOT_CONVERGED: ~converged,
        Flag.FAILED_RUNS: failed > (MANY_FAILURES * runs).clamp_min(FEW_FAILURES),
        Flag.MISSING_OUTPUTS: missing > 0,
        Flag.FILLED_OUTPUTS: filled > 0,
        Flag.RESTARTS_DISAGREE: elsewhere.any(1),
        Flag.RIVAL_MINIMUM: (elsewhere & rivals).any(1) & fit.measured & ~settled,
    }
    flags = sum(flag.value * chosen for flag, chosen in raised.items()) | fit.flags
    return fit.changed(search=found, flags=flags).flagged(
        Flag.STRAYED_INPUTS, record.inputs_strayed
    )


def _elsewhere(prior: PriorMap, fit: Fit, record: FitRecord) -> Tensor:
    """The `[trial, restart]` ones that ended by themselves, and far from the best."""
    status = record.status[:, 0].view(len(fit.restart), -1)
    if status.shape[1] == 1:
        return torch.zeros_like(status, dtype=torch.bool)
    white = prior.to_white(record.estimate)
    gaps = white.unflatten(0, status.shape) - white[fit.restart, None]
    gaps = trialwise.padded(gaps, [status.shape[1], fit.unknowns])
    squares = fit.linear.squared_length(gaps) if fit.spans_unknowns else gaps.square().sum(-1)
    ended = (status == Status.REACHED) | (status == Status.STALLED)
    return ended & (squares.sqrt() > APART + math.sqrt(prior.rank))


def with_ensemble_judged(
    prior: PriorMap, fit: Fit, searched: Searched, noise_is_given: bool
) -> Fit:
    """Whether the spread of a sampler that was not cut short is the uncertainty."""
    if not searched.samples or not searched.ensembles or not fit.search:
        return fit
    status, holds = fit.search.status, ~fit.has(Flag.MISFIT_ABOVE_NOISE) & noise_is_given
    settled = status == Status.COMPLETED
    if searched.method != "esmda":
        settled |= status == Status.MAX_ITERATIONS
    if fit.spread:
        sd = fit.colour(prior, fit.spread.root).norm(dim=1)
        if fit.draws is not None:
            sd = sd.where((fit.way == Way.LINEAR)[:, None], fit.drawn_sd(prior))
        values = searched.ensembles["values"][fit.restart].where(
            settled[:, None, None], fit.parameters[:, None]
        )
        differs = (prior.to_gaussian(values).std(1) / sd).log().abs() >= WIDTHS_AGREE
        holds = (fit.reliable & ~(differs & (prior.sd > 0)).any(1)).where(fit.measured, holds)
    fit = fit.changed(search=replace(fit.search, spread_is_uncertainty=settled & holds))
    return fit.flagged(Flag.SPREAD_NOT_UNCERTAINTY, settled & ~holds & fit.measured)
