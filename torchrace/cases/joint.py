"""Fit cases that share or pool unknowns, and verify both what they have in common and each one."""

import math
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.diagnosis.estimate import sides_at_bounds
from torchrace.calibration.diagnosis.residuals import HARMFUL
from torchrace.calibration.diagnosis.search import APART, RIVAL
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.chance import FALSE_ALARM, TEST_LEVEL
from torchrace.calibration.steps.check import LARGEST_RISE, LARGEST_SHIFT
from torchrace.cases import diagnosis, independent, minima, population
from torchrace.cases.block import Block, Runs
from torchrace.cases.data import Sharing
from torchrace.cases.descent import normal_equations
from torchrace.cases.fits import UNFITTED, Common, Finished
from torchrace.cases.joint_search import Joint, run_at, searched
from torchrace.cases.schur import Elimination, Point, Quadratic
from torchrace.cases.sharing import loadings
from torchrace.methods import algebra
from torchrace.noise.covariance import Covariance
from torchrace.problem import blocks
from torchrace.problem.prior import PriorMap

MOST_TURNS = 3
"""Cases that turn out to be spoiled, or in a poor minimum, start the search again so often."""
CHECKED_DIRECTIONS = 2
"""The common unknowns are verified by a pair of runs along so many random directions."""
OF_RESIDUALS = (Flag.MISFIT_ABOVE_NOISE, Flag.CORRELATED_RESIDUALS, Flag.MISSING_FEATURE)
MANY = 0.1
"""A fault of more than this share of the cases, beyond chance, spoils what they have in common."""


def fitted(block: Block, sharing: Sharing, neighbours: diagnosis.Neighbours) -> Runs[Finished]:
    joint, counted, flags = yield from _from_restarts(block, sharing)
    for turn in range(1, MOST_TURNS + 1):
        point, alone = joint.fit.point, _alone(block, joint)
        searches = yield from minima.search(alone, point.standard)
        finished = yield from independent.concluded(alone, searches, neighbours)
        fits = finished.fits
        sound = fits.flags & (UNFITTED | Flag.OUTLIER).value == 0
        # Where most cases have outliers, those are the data's nature, and no slip.
        sound |= (fits.flags & UNFITTED.value == 0) & (2 * sound.sum() <= len(sound))
        gaps = (fits.estimate - point.standard).nan_to_num(0.0)
        moved = (gaps * algebra.applied(joint.fit.hessian, gaps)).sum(1) > APART**2
        if turn == MOST_TURNS or not (sound != counted).any() and not (moved & sound).any():
            break
        point = point.moved(0 * point.common, gaps)
        joint, counted = yield from _from(block.leaving_out(~sound), point)
    if (counted & (fits.flags & Flag.OUTLIER.value != 0)).any():
        flags |= Flag.OUTLIER
    block = block.leaving_out(~counted)
    if block.rules.uncertainty != "none":
        flags |= yield from _linearity(block, joint)
    flags |= _doubts(block, joint, fits.flags[counted])
    return _together(block, joint, finished, flags)


def _from(block: Block, point: Point) -> Runs[tuple[Joint, Tensor]]:
    """The search, and the `[case]` ones that count in it, since their first run has succeeded."""
    misfit = yield from run_at(block, point)
    counted = algebra.finite_rows(misfit) & block.errors.seen.any(1)
    misfit = misfit.where(counted[:, None], 0)
    return (yield from searched(block.leaving_out(~counted), point, misfit)), counted


def _from_restarts(block: Block, sharing: Sharing) -> Runs[tuple[Joint, Tensor, Flag]]:
    ends: list[tuple[Joint, Tensor]] = []
    losses = []
    for start in minima.starts(block, block.rules.plan.trials):
        if ends and block.room.min() < block.spent.max() / len(ends):
            break
        local = start[sharing.local]
        common, sds = torch.cat([start[sharing.shared], local[sharing.pooled]]), 0 * local + 1
        point = Point(sharing, common, local.expand(len(block), -1), sds[sharing.pooled])
        joint, counted = yield from _from(block, point)
        errors = block.leaving_out(~counted).errors
        loss = errors.comparable_loss(joint.model.misfit, joint.levels).sum() + joint.fit.deviance
        ends.append((joint, counted))
        losses.append((-int(counted.sum()), float(loss.nan_to_num(math.inf))))
    (joint, counted), flags = ends[losses.index(least := min(losses))], Flag(0)
    for (other, _), (_, loss_there) in zip(ends, losses, strict=True):
        gap = other.fit.point.common - joint.fit.point.common
        if other.converged and (gap @ joint.fit.schur @ gap).sqrt() > APART + math.sqrt(len(gap)):
            flags |= Flag.RESTARTS_DISAGREE
            flags |= Flag.RIVAL_MINIMUM if loss_there < least[1] + RIVAL else 0
    return joint, counted, flags


def _alone(block: Block, joint: Joint) -> Block:
    """The cases as independent ones, whose unknowns are z while all that is common stays fixed."""
    prior, point = block.prior, joint.fit.point
    centre = replace(point, local=(point.centring @ point.common)[None]).white[0]
    root = point.scales[:, None] * loadings(prior, point.sharing.local)
    given = [blocks.whole(Covariance.of_root(root))]
    block = replace(
        block, prior=PriorMap(prior.from_white(centre), given, prior.layout, prior.bounds)
    )
    if joint.levels is None or not point.sharing.noise:
        return block
    return replace(block, errors=block.errors.known(joint.levels))


def _linearity(block: Block, joint: Joint) -> Runs[Flag]:
    """As `CheckLinearity`: what a run's error would do to the best fit, and to the least loss."""
    fit, count = joint.fit, len(joint.fit.point.common)
    pairs = min(CHECKED_DIRECTIONS, count)
    if block.room.min() < 2 * pairs:
        return Flag.UNCHECKED
    signs = seeds.normal((2, count), seeds.generator("common"), torch.device("cpu")).sign()
    signs[1, 1::2] = -signs[0, 1::2]
    signs[1, ::2] = signs[0, ::2]
    factor, sds = algebra.cholesky(fit.covariance), fit.covariance.diagonal().sqrt()
    weighted, weights = block.errors.weighted(joint.model.misfit, joint.levels)
    for offset in math.sqrt(1 + 2 / max(1, count)) * signs[:pairs].to(factor) @ factor.T:
        shifts = []
        for step in (offset, -offset):
            there = fit.point.moved(step, fit.response @ step)
            error = yield from run_at(block, there)
            if not error.isfinite().all():
                return Flag.FAILS_NEARBY
            error -= joint.model.moved(there.white - fit.point.white).misfit
            error = error if weights is None else error * weights
            gradient = normal_equations(joint.model, weighted + error, weights)[1]
            changed = Elimination.of(Quadratic(joint.data.gram, gradient), fit.point)
            rise = (error * (2 * weighted + error)).sum() + changed.deviance - fit.deviance
            if not 1 / LARGEST_RISE < 1 + rise / (count + 2) < LARGEST_RISE:
                return Flag.NONLINEAR
            shifts.append((changed.step - fit.step) / sds / (1 + 2 / count))
        even, odd = (shifts[0] + shifts[1]) / 2, (shifts[0] - shifts[1]) / 3
        listed = slice(0) if block.prior.has_functions else slice(None)
        if (even.abs().maximum(odd.abs())[listed] > LARGEST_SHIFT).any():
            return Flag.NONLINEAR
    return Flag(0)


def _doubts(block: Block, joint: Joint, case_flags: Tensor) -> Flag:
    """Of what the cases have in common, given the flags of those that count."""
    fit, count = joint.fit, len(case_flags)
    flags = Flag(0) if joint.converged else Flag.NOT_CONVERGED
    for flag in OF_RESIDUALS:
        raised = int((case_flags & flag.value != 0).sum())
        if raised > MANY * count and special.bdtrc(raised - 1, count, TEST_LEVEL) < MANY:
            flags |= flag
    if _shared_at_bound(block.prior, fit):
        flags |= Flag.AT_BOUND
    elif len(common := fit.point.common) and not block.prior.has_functions:
        limit = -special.ndtri(FALSE_ALARM / len(common) / 2)
        flags |= Flag.OUTSIDE_PRIOR if (common.abs() > limit).any() else 0
    if block.prior.joined is not None:
        shared, joined = len(fit.point.sharing.shared), len(block.prior.joined)
        left = fit.covariance.diagonal()[shared - joined : shared].mean()
        flags |= Flag.FEW_DIRECTIONS if left < 1 / 2 else 0
    return flags | (Flag.CASES_DISAGREE if _disagreement(fit) > 1 else 0)


def _shared_at_bound(prior: PriorMap, fit: Elimination) -> bool:
    shared = fit.point.sharing.shared
    root = algebra.cholesky(fit.covariance[: len(shared), : len(shared)])
    sd = (root.T @ loadings(prior, shared)).norm(dim=0)
    parameters = prior.to_physical(prior.from_white(fit.point.white[:1]))
    return bool(sides_at_bounds(prior, parameters, sd).any())


def _disagreement(fit: Elimination) -> float:
    """How many times too much the cases' scores for the shared unknowns scatter; one if by chance.

    In standard errors, a case with the share A of the information has a score of variance A - A².
    """
    shared = len(fit.point.sharing.shared)
    root = algebra.cholesky(fit.covariance[:shared, :shared])
    scores = fit.scores + fit.informations @ fit.step
    shares = root.T @ fit.informations[:, :shared, :shared] @ root
    variances = shares - shares @ shares
    expected = variances.diagonal(0, 1, 2).sum()
    ratio = (scores[:, :shared] @ root).square().sum() / expected
    freedom = expected**2 / variances.square().sum() * (1 - 1 / len(shares))
    chance = torch.special.gammaincc(freedom / 2, ratio * freedom / 2)
    return float(ratio) if ratio > HARMFUL and chance < TEST_LEVEL else 1.0


def _together(block: Block, joint: Joint, alone: Finished, flags: Flag) -> Finished:
    """The cases' fits in the prior's coordinates, with all that is open about the common ones."""
    point, errors, fits = joint.fit.point, block.errors, alone.fits
    moments, centre = population.averaged(joint.data, joint.fit), point.centring @ point.common
    freedom = errors.freedom(joint.levels, joint.spare, point.sharing.noise)[errors.seen.any(1)]
    inflation, known = _disagreement(joint.fit), freedom.min()
    if not point.sharing.noise:
        # Among many, weights that were estimated with f degrees raise a variance by f / (f - 4).
        inflation *= 1 + 4 * (1 - 1 / len(freedom)) * float((1 / (freedom - 4).clamp_min(1)).mean())
        known = freedom.sum()
    root, shift = fits.root * point.scales, moments.local - joint.fit.best.local
    covariance = root.mT @ root + moments.conditional - joint.fit.conditional
    values, vectors = algebra.eigh(covariance)
    fits = replace(
        fits,
        estimate=centre + point.scales * fits.estimate,
        mean=centre + point.scales * fits.mean + shift,
        root=(vectors * values.relu().sqrt()[:, None]).mT,
        coupling=math.sqrt(inflation) * moments.coupling,
    )
    if point.sharing.noise and joint.levels is not None:
        fits.freedom = fits.freedom.minimum(known)
        fits.noise_sd, fits.levels = independent.noise_sizes(block.errors, joint.levels, True)
    draws = (centre + shift[fits.sampled, None] + point.scales * alone.draws).float()
    root = math.sqrt(inflation) * moments.root
    common = Common(
        point.common, moments.common, root, moments.variances, float(known), flags.value
    )
    return Finished(fits, draws, common)
