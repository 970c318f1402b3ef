"""Whether each case's residuals are what its errors were said to be, whatever gaps it has."""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.diagnosis.estimate import FEW_DEGREES
from torchrace.calibration.diagnosis.outliers import GROSS, outliers
from torchrace.calibration.diagnosis.residuals import (
    CLIPPED,
    CLIPPED_MEAN_SQUARE,
    HARMFUL,
    TOLERATED_RMSE,
)
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.chance import TEST_LEVEL
from torchrace.cases.errors import CaseErrors
from torchrace.methods.auto.multistart import UNEXPLAINED_SHARE
from torchrace.methods.local import GaussNewton
from torchrace.models.forms import Forms

SMOOTH = 0.9
"""Residuals whose neighbours are correlated by more than this are a curve, and no noise."""
EXACT = 1e-6
"""Residuals below this share of the data's spread are rounding, whatever their shape."""
FEWEST_PAIRS = 6
"""Fewer pairs of neighbours say nothing of their correlation."""


class Neighbours(NamedTuple):
    """Each observation's predecessor along the longest axis of its group."""

    before: Tensor  # [n_d]
    exists: Tensor  # [n_d]; zero at the start of an axis

    @classmethod
    def of(cls, forms: Forms, device: torch.device) -> "Neighbours":
        before = []
        for form, span in zip(forms.groups.values(), forms.slices().values(), strict=True):
            places = torch.arange(span.start, span.stop, device=device).view(form.shape)
            axis = form.shape.index(max(form.shape))
            steps = (torch.arange(form.shape[axis], device=device) - 1).clamp_min(0)
            before.append(places.index_select(axis, steps).flatten())
        joined = torch.cat(before)
        return cls(joined, (joined != torch.arange(len(joined), device=device)).double())


class Pattern(NamedTuple):
    """Of each `[case, group]`."""

    correlation: Tensor  # This is of neighbouring residuals, less what the fit itself causes.
    surprise: Tensor  # This is that in its standard errors.
    mean_square: Tensor
    spare: Tensor


def members(errors: CaseErrors) -> Tensor:
    """`[n_d, group]`: one where an observation belongs to a group."""
    sizes = torch.tensor([said.size for said in errors.stated.statements]).to(errors.seen.device)
    return torch.eye(len(sizes)).to(errors.seen).repeat_interleave(sizes, 0)


def residuals(errors: CaseErrors, linear: GaussNewton) -> tuple[Tensor, Tensor]:
    """The whitened ones, and ones where they are plain samples of the errors."""
    if errors.gaussian:
        return linear.misfit, errors.seen
    clipped = linear.misfit.clamp(-CLIPPED, CLIPPED) / math.sqrt(CLIPPED_MEAN_SQUARE)
    return clipped.where(errors.stated.heavy, linear.misfit) * errors.valued, errors.valued


def pattern(errors: CaseErrors, linear: GaussNewton, neighbours: Neighbours) -> Pattern:
    """Under independent errors, E Σ rᵢ rᵢ₋₁ = -σ² Σ Hᵢ,ᵢ₋₁ for the hat matrix H."""
    (found, kept), groups, (before, exists) = residuals(errors, linear), members(errors), neighbours
    linked, influence = groups * exists[:, None], linear.influence.mT
    spare = ((linear.spare * kept) @ groups).clamp_min(1)
    squares, pairs = found.square() @ groups, (kept * kept.index_select(1, before)) @ linked
    expected = (
        -(influence * influence.gather(2, before.expand_as(influence))).sum(1) @ linked / spare
    )
    excess = ((found * found.index_select(1, before)) @ linked / squares - expected).nan_to_num(0.0)
    surprise = excess * (kept @ groups) / pairs.clamp_min(1).sqrt() * (pairs >= FEWEST_PAIRS)
    return Pattern(excess * (kept @ groups) / pairs.clamp_min(1), surprise, squares / spare, spare)


def above_noise(mean_square: Tensor, spare: Tensor, level: float) -> Tensor:
    chance = torch.special.gammaincc(spare / 2, mean_square * spare / 2)
    return (mean_square > TOLERATED_RMSE**2) & (chance < level)


def judged(
    errors: CaseErrors, linear: GaussNewton, found: Pattern, levels: Tensor, freedom: Tensor
) -> Tensor:
    """The `[case]` flags that the residuals raise, at these `[case, n_d]` levels of the noise."""
    level, groups = TEST_LEVEL / len(errors.stated.statements), members(errors)
    estimated = errors.of_groups(lambda said: said.estimated)
    unknown = estimated & errors.of_groups(lambda said: said.model_error == "none")
    alike, correlation = found.surprise > -special.ndtri(level), found.correlation.clamp(max=0.99)
    # A pattern far below the stated noise cannot make the error bars too narrow.
    harmful = (1 + correlation) / (1 - correlation) * found.mean_square.clamp(max=1) > HARMFUL
    share = levels @ groups / groups.sum(0)
    unexplained = (share > UNEXPLAINED_SHARE) & (correlation > 1 / 2)
    smooth = (correlation > SMOOTH) & (share > EXACT)
    raised = {
        Flag.MISFIT_ABOVE_NOISE: above_noise(found.mean_square, found.spare, level) & ~estimated,
        Flag.CORRELATED_RESIDUALS: alike & harmful & ~estimated,
        Flag.MISSING_FEATURE: alike & unknown & (smooth | unexplained),
        Flag.OUTLIER: has_outlier(errors, linear)[:, None],
        Flag.FEW_RESIDUALS: (freedom < FEW_DEGREES)[:, None],
    }
    return torch.stack([flag.value * chosen.any(1) for flag, chosen in raised.items()]).sum(0)


def has_outlier(errors: CaseErrors, linear: GaussNewton) -> Tensor:
    """Where the noise is given, only a large loss can hide a gross value."""
    suspects = linear.model.loss - linear.decrement >= (0 if errors.stated.groups else GROSS**2)
    found = torch.zeros_like(suspects)
    if suspects.any():
        some = linear if suspects.all() else trialwise.only(linear, suspects)
        found[suspects] = outliers(errors.stated, some, errors.valued[suspects]).count > 0
    return found
