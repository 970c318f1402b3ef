"""Fit each case of a block by itself: search, fit its errors, verify, diagnose and refine."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.concluding import unchecked_fit
from torchrace.calibration.diagnosis.estimate import with_edges_judged
from torchrace.calibration.diagnosis.search import CONVERGED_WITHIN
from torchrace.calibration.fit import CLOSE_FOR_EACH, Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.inference import LEVEL_TURNS
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.check import CheckLinearity
from torchrace.calibration.steps.linearise import Linearise
from torchrace.calibration.steps.stairs import LineariseStairs
from torchrace.cases import diagnosis, sampling, widening
from torchrace.cases.block import Block, Runs
from torchrace.cases.descent import Found
from torchrace.cases.diagnosis import Neighbours
from torchrace.cases.errors import CaseErrors
from torchrace.cases.fits import CaseFits, Finished
from torchrace.cases.minima import Searches, search
from torchrace.cases.searching import through_steps, unit_errors
from torchrace.methods.auto import Auto
from torchrace.methods.base import Knowledge
from torchrace.methods.noise import EM_ITERATIONS


def fitted(block: Block, neighbours: Neighbours) -> Runs[Finished]:
    searches = yield from search(block)
    return (yield from concluded(block, searches, neighbours))


@dataclass(frozen=True)
class FitLevels(Step[None]):
    """One size for each group's noise, from the residuals and their degrees of freedom."""

    errors: CaseErrors

    def applies(self, fit: Fit) -> Tensor:
        return fit.measured & (bool(self.errors.stated.groups) or not self.errors.gaussian)

    def finish(self, state: None, fit: Fit) -> Fit:
        errors, misfit, levels = self.errors.select(fit.restart), fit.model.misfit, None
        spare = errors.seen
        for _ in range(EM_ITERATIONS if errors.stated.groups and not errors.gaussian else 1):
            levels = errors.levels(misfit, levels, spare)
        for _ in range(LEVEL_TURNS // 2 if errors.gaussian else LEVEL_TURNS):
            linear = errors.fitted(fit.model.misfit, levels).applied(fit.model).gauss_newton()
            spare = linear.spare
            if errors.gaussian:
                misfit = fit.model.moved(linear.mean - fit.model.centre).misfit
            levels = errors.levels(misfit, levels, spare)
        freedom, found = errors.freedom(levels, spare), errors.fitted(fit.model.misfit, levels)
        return fit.changed(errors=replace(found, level_freedom=freedom, freedom=freedom))


def concluded(block: Block, searches: Searches, neighbours: Neighbours) -> Runs[Finished]:
    stated = block.errors.stated
    sizes = block.prior.rank, 0, len(stated.statements), stated.count
    blank = CaseFits.blank(torch.full_like(block.cases, Flag.MODEL_FAILS.value), *sizes)
    if not len(rows := searches.loss.isfinite().nonzero()[:, 0]):
        return Finished(blank, blank.root.new_zeros(0, sampling.KEPT, sizes[0]).float())
    block, searches = block.only(alive := searches.loss.isfinite()), trialwise.only(searches, alive)
    errors, found = block.errors, searches.best
    fit = yield from _verified(block, found)
    fit = _with_flags(block, fit, searches)
    patterns = diagnosis.pattern(errors, fit.linear, neighbours)
    doubts = diagnosis.judged(errors, fit.linear, patterns, fit.errors.levels, fit.errors.freedom)
    fit = fit.changed(flags=fit.flags | doubts * fit.measured)
    fit, root, widened = _widened(errors, fit, patterns, neighbours)
    fits = yield from _described(block, fit, root)
    draws = yield from _refined(block, fit, fits, widened)
    return Finished(trialwise.placed(blank, rows, fits, len(alive)), draws)


def _verified(block: Block, found: Found) -> Runs[Fit]:
    model, errors = found.model, block.errors
    setting = Setting(block.prior, unit_errors(block), [], [])
    known = Knowledge(model, found.measured, found.scatter, found.noisy)
    physical = block.prior.to_physical(block.prior.from_white(model.centre))
    fitted_errors = errors.fitted(model.misfit, errors.levels(model.misfit, None, errors.seen))
    rows = torch.arange(len(block), device=block.cases.device)
    fit = unchecked_fit(rows, model.centre, physical, model.misfit, known, fitted_errors)
    check, levels = CheckLinearity(setting), FitLevels(setting, errors)
    listed: list[Step[Any]] = [Linearise(setting), levels, check, LineariseStairs(setting), check]
    if block.rules.uncertainty == "none" or not fit.unknowns:
        listed, fit = [levels], fit.flagged(Flag.UNCHECKED, False)
    return (yield from through_steps(block, fit, listed, setting))


def _with_flags(block: Block, fit: Fit, searches: Searches) -> Fit:
    method = block.rules.plan.entries[0].method
    converged = searches.best.converged
    if not isinstance(method, Auto) or not converged.all():  # The Jacobian has to tell.
        sampler = getattr(block.rules.plan.policy, "sampling", False)
        allowed = CONVERGED_WITHIN + CLOSE_FOR_EACH * fit.unknowns * (fit.scatters | sampler)
        close = (fit.distance(fit.estimate) < allowed).where(fit.measured, converged)
        converged = close | (converged & isinstance(method, Auto))
    fit = fit.changed(flags=fit.flags * fit.measured | searches.flags)
    fit = fit.flagged(Flag.NO_ERROR_BARS, ~fit.measured & (block.rules.uncertainty != "none"))
    return with_edges_judged(block.prior, fit.flagged(Flag.NOT_CONVERGED, ~converged))


def _widened(
    errors: CaseErrors, fit: Fit, patterns: diagnosis.Pattern, neighbours: Neighbours
) -> tuple[Fit, Tensor, Tensor]:
    """With the posterior's `[case, axis, unknown]` root, and the cases whose errors widen it."""
    linear, root = fit.linear, fit.linear.root
    if not errors.stated.groups or not errors.gaussian or not fit.unknowns:
        return fit, root, fit.measured & False
    sizes, stray = widening.signal(errors, linear.misfit * fit.errors.levels), fit.has(Flag.OUTLIER)
    chosen = widening.suspect(errors, linear, patterns, sizes) & fit.measured
    if len(rows := (chosen & stray).nonzero()[:, 0]):
        part = errors.select(rows), trialwise.select(linear, rows), sizes[rows]
        stray[rows] = ~widening.excused(*part)
    chosen &= ~stray & ~fit.has(Flag.FEW_RESIDUALS)
    if len(rows := chosen.nonzero()[:, 0]):
        part = errors.select(rows), trialwise.select(linear, rows), sizes[rows]
        root[rows] = widening.stretch(*part, neighbours) @ root[rows]
    return fit.flagged(Flag.OUTLIER, stray), root, chosen


def noise_sizes(errors: CaseErrors, levels: Tensor, shared: bool = False) -> tuple[Tensor, Tensor]:
    """Each `[case, group]` sd where it was estimated, and the `[case, n_d]` levels by group."""
    groups, seen = diagnosis.members(errors), errors.seen
    sums = torch.stack([levels * errors.sd * seen, levels * seen, seen]) @ groups
    sd, level, counts = sums.sum(1, True).expand_as(sums) if shared else sums
    unknown = errors.of_groups(lambda said: said.noise == "estimate")
    return (sd / counts).where(unknown, math.nan), level / counts


def _described(block: Block, fit: Fit, root: Tensor) -> Runs[CaseFits]:
    errors, outputs = block.errors, (yield from block.outputs(fit.estimate[:, None]))
    noise_sd, levels = noise_sizes(errors, fit.errors.levels)
    misfit = errors.likelihood(fit.model.misfit).beyond_limits(fit.model.misfit) / fit.errors.levels
    has_bars = fit.measured & (block.rules.uncertainty != "none")
    return CaseFits(
        fit.estimate,
        fit.linear.mean.where(has_bars[:, None], math.nan),
        root,
        root[:, :0],
        fit.errors.freedom,
        fit.flags,
        (misfit.square().sum(1) / errors.seen.sum(1)).sqrt(),
        0 * fit.flags,
        noise_sd,
        outputs[:, 0].float(),
        levels,
        fit.measured & False,
    )


def _refined(block: Block, fit: Fit, fits: CaseFits, widened: Tensor) -> Runs[Tensor]:
    """Sample where the linear posterior has failed, or was not wanted. It amends the `fits`."""
    rules, asked = block.rules, block.rules.uncertainty == "sampled"
    doubts = Flag.NONLINEAR | Flag.FAILS_NEARBY | Flag.UNCHECKED
    wanted = fit.measured & (asked or (rules.cheap and rules.uncertainty != "none"))
    wanted &= asked or (fit.has(doubts) & ~fit.has(Flag.NOT_CONVERGED | Flag.OUTLIER))
    chosen = wanted & ~fit.scatters & (block.room >= sampling.RUNS)
    chosen &= (0 < fit.unknowns <= sampling.MOST_UNKNOWNS) and (
        chosen.cumsum(0) <= math.ceil(rules.sampled_share * len(block))
    )
    fits.flags = fits.flags | Flag.NOT_SAMPLED.value * (wanted & ~chosen & asked)
    if not len(rows := chosen.nonzero()[:, 0]):
        return fits.root.new_zeros(0, sampling.KEPT, fit.unknowns).float()
    levels = fit.errors.levels[rows] if block.errors.stated.groups else None
    mean, linear = fit.linear.mean[rows], fit.linear.root[rows]
    draws, effective = yield from sampling.sampled(block.select(rows), mean, linear, levels)
    # Errors that persist or grow widen the draws as they widen the linear posterior.
    stretch = torch.linalg.solve_ex(linear, fits.root[rows]).result
    stretched = mean[:, None] + (draws - mean[:, None]) @ stretch
    draws = stretched.where(widened[rows, None, None], draws)
    enough = effective >= sampling.FEWEST_EFFECTIVE
    fits.sampled[rows[enough]] = True
    fits.flags[rows[enough]] &= ~doubts.value
    fits.flags[rows[~enough]] |= Flag.FEW_SAMPLES.value
    return draws[enough].float()
