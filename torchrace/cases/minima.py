"""Find each case's best minimum, with more starts where its first fit is poor."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.diagnosis.residuals import CLIPPED
from torchrace.calibration.diagnosis.search import APART, RIVAL
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.inference import LEVEL_TURNS
from torchrace.cases import diagnosis
from torchrace.cases.block import Block, Runs
from torchrace.cases.descent import Found, descended
from torchrace.cases.errors import CaseErrors, spreads
from torchrace.cases.searching import searched
from torchrace.methods.auto import Auto
from torchrace.methods.auto.multistart import UNEXPLAINED_SHARE
from torchrace.methods.base import DerivativeMethod

FURTHER_STARTS = 8
"""A cheap model's poor fit is searched again from so many draws of the prior."""
POOR_LEVEL = 1e-6
"""A fit is poor if chance gives its misfit this seldom. Sound blocks then need no second search."""


@dataclass
class Searches:
    """The best of each case's searches. A field without a shape is `[case]`."""

    best: Found
    loss: Tensor
    flags: Tensor  # These say where the others have ended.


def starts(block: Block, count: int, first: int = 0) -> Tensor:
    """`[start, unknown]`: the prior's centre, and then draws, which are the same for all cases."""
    prior, generator = block.prior, seeds.generator("starts", block.rules.plan.seed, first)
    points = seeds.normal((count, prior.rank), generator, torch.device("cpu")).to(prior.mean)
    if not first:
        points[0] = 0 if prior.start is None else prior.start
    return points


def search(block: Block, start: Tensor | None = None) -> Runs[Searches]:
    """From the `restarts`, or else from these `[case, unknown]` points."""
    rules, method = block.rules, block.rules.plan.entries[0].method
    automatic, count = isinstance(method, Auto), rules.plan.trials if start is None else 1
    points = starts(block, count).expand(len(block), -1, -1) if start is None else start[:, None]
    plain = automatic and not rules.random and (rules.cheap or start is not None)
    if not plain and not isinstance(method, DerivativeMethod):
        searches = yield from _from_each(block, points, by_method=True)
        if automatic and not block.errors.gaussian:  # Its search could not know the noise's scale.
            exact = ~searches.best.noisy & searches.loss.isfinite()
            searches = yield from _again(
                block, searches, exact, searches.best.model.centre[:, None]
            )
        return searches
    searches = yield from _from_each(block, points)
    if automatic and rules.cheap:
        further = starts(block, FURTHER_STARTS, count).expand(len(block), -1, -1)
        searches = yield from _again(block, searches, _is_poor(block.errors, searches), further)
    if automatic and start is None:
        centres = searches.best.model.centre[:, None]
        searches = yield from _again(block, searches, ~searches.best.converged, centres, True)
    return searches


def _is_poor(errors: CaseErrors, searches: Searches) -> Tensor:
    """The `[case]` ones that have not settled, or that another minimum may suit better."""
    misfit, groups, stated = searches.best.model.misfit, diagnosis.members(errors), errors.stated
    if not errors.gaussian:
        misfit = errors.likelihood(misfit).beyond_limits(misfit)
        misfit = misfit.clamp(-CLIPPED, CLIPPED).where(stated.heavy, misfit)
    if stated.groups and stated.groups.floors is not None:  # Their nominal noise is the given one.
        over = errors.sd / spreads(stated, errors.anchors.where(errors.seen > 0, math.nan))
        misfit = misfit * over ** stated.groups.members.sum(0)
    counts = (errors.seen @ groups).clamp_min(1)
    mean_square = misfit.square() @ groups / counts
    poor = (mean_square > UNEXPLAINED_SHARE**2).where(
        errors.of_groups(lambda said: said.estimated),
        diagnosis.above_noise(mean_square, counts, POOR_LEVEL),
    )
    return poor.any(1) | ~searches.best.converged


def _from_each(block: Block, points: Tensor, by_method: bool = False) -> Runs[Searches]:
    """From `[case, start, unknown]` points."""
    cases, count = torch.arange(len(block), device=points.device), points.shape[1]
    rows = block if count == 1 else block.select(cases.repeat_interleave(count))
    found = yield from (searched if by_method else descended)(rows, points.flatten(0, 1))
    losses = _comparable_loss(rows.errors, found).view(len(block), count)
    if count == 1:
        return Searches(found, losses[:, 0], 0 * cases)
    loss, places = losses.min(1)
    best = trialwise.select(found, cases * count + places)
    gaps = found.model.centre.view(points.shape) - best.model.centre[:, None]
    ended = found.converged.view_as(losses) & best.converged[:, None]
    return Searches(best, loss, _rivalry(block.errors, best, gaps, ended, losses - loss[:, None]))


def _comparable_loss(errors: CaseErrors, found: Found) -> Tensor:
    misfit, levels = found.model.misfit, None
    for _ in range(1 if errors.gaussian else LEVEL_TURNS):
        levels = errors.levels(misfit, levels, errors.seen)
    loss = errors.comparable_loss(misfit, levels) + found.model.centre.square().sum(1)
    return loss.nan_to_num(math.inf, math.inf)


def _rivalry(
    errors: CaseErrors, best: Found, gaps: Tensor, ended: Tensor, excess: Tensor
) -> Tensor:
    """The flags for other searches that have `[case, start]` ended, at these gaps from the best."""
    levels = errors.levels(best.model.misfit, None, errors.seen)
    changes = gaps @ best.model.jacobian.mT / (1 if levels is None else levels[:, None])
    lengths = (changes.square().sum(-1) + gaps.square().sum(-1)).sqrt()
    elsewhere = ended & (lengths > APART + math.sqrt(gaps.shape[-1]))
    rivals = (elsewhere & (excess < RIVAL)).any(1)
    return Flag.RESTARTS_DISAGREE.value * elsewhere.any(1) + Flag.RIVAL_MINIMUM.value * rivals


def _again(
    block: Block, searches: Searches, chosen: Tensor, points: Tensor, by_method: bool = False
) -> Runs[Searches]:
    """Search the chosen cases from their `[case, start, unknown]` points too."""
    chosen = chosen & (block.room > points.shape[1] * 2 * (points.shape[2] + 2))
    if not len(rows := chosen.nonzero()[:, 0]):
        return searches
    old, part = trialwise.select(searches, rows), block.select(rows)
    new = yield from _from_each(part, points[rows], by_method)
    # A search that has settled is worth more than a slightly better point of one that has not.
    margin = RIVAL * (new.best.converged.double() - old.best.converged.double())
    better = new.loss < old.loss + margin
    kept, other = trialwise.where(better, new, old), trialwise.where(better, old, new)
    gaps, excess = other.best.model.centre - kept.best.model.centre, other.loss - kept.loss
    ended = old.best.converged & new.best.converged
    found = _rivalry(part.errors, kept.best, gaps[:, None], ended[:, None], excess[:, None])
    found |= new.flags * (new.loss < kept.loss + RIVAL)
    # Only rivals matter among starts that the user has not asked for.
    kept.flags = old.flags | found * (found & Flag.RIVAL_MINIMUM.value != 0)
    return trialwise.placed(searches, rows, kept, len(block))
