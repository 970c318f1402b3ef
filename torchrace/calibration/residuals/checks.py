"""Whether each group's residuals are what its errors were said to be.

Every test counts the degrees of freedom that the fit has used, and its warning names the cure.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.diagnosis import TOLERATED_RMSE, listed
from torchrace.calibration.residuals import patterns
from torchrace.calibration.residuals.inference import Examiner, Group, Inferred
from torchrace.calibration.residuals.outliers import outliers
from torchrace.methods.auto.multistart import UNEXPLAINED_SHARE
from torchrace.methods.local import GaussNewton
from torchrace.methods.noise import Weighting
from torchrace.problem.arrays import SavedProblem

BY_CHANCE = 0.008
"""A sound fit fails each kind of test so often, over all its groups. Four kinds stay under 5 %."""
NOTABLE = 1.7
"""A variance that is off by less than this factor leaves 95 % intervals holding 87 % or more."""
CLIPPED, CLIPPED_MEAN_SQUARE = 2.0, 1.35
"""Student's misfits are judged with their tails cut at the first, which leaves the second."""
HEAVY_TAILS, FEWEST_FOR_TAILS = 2.0, 20
"""Errors have heavy tails if their rms is so many times their robust sd, of at least so many."""
MEDIAN_OF_NORMAL = 0.6745
"""This is the median size of a standard normal value."""
CURVE_SHARE, CURVE_EXPONENT = 0.9, 1.75
"""Errors with so large a smooth share, and so large an exponent, are a curve and not noise."""
SHARED_DIRECTION = 0.01
"""A group can only disagree with the others where both have this share of the information."""
REACH = 3.0
"""The parameters are taken to be free within so many prior sds."""
UNRELIABLE = "The error bars are unreliable"


@dataclass(frozen=True)
class Checks:
    setup: SavedProblem
    examiner: Examiner
    fit: GaussNewton  # Its misfits have the errors' whole weighing.
    plain: Weighting
    inferred: Inferred | None

    @property
    def _chance(self) -> float:
        return BY_CHANCE / len(self.examiner.groups)

    @cached_property
    def _spare(self) -> Tensor:
        return 1 - self.fit.influence.square().sum(1)

    def _of(self, group: Group) -> str:
        return f" of {group.name}" * bool(group.name)

    def far_above_noise(self) -> Iterator[str]:
        """It is an objection, though its sentence is about the fit."""
        expectation, heavy = self.setup.errors.noise.expectation(), self.setup.errors.heavy
        squares = self.fit.misfit.square()
        squares = (squares.clamp(max=CLIPPED**2) / CLIPPED_MEAN_SQUARE).where(heavy, squares)
        for group in (own for own in self.examiner.groups if not own.statement.estimated):
            rows = group.rows
            # The prior's own pull leaves some misfit even where the fit could remove all.
            spare = max(float(self._spare[rows].sum()), 1.0)
            ratio = float((squares / expectation.mean_square)[rows].sum()) / spare
            freedom = min(spare, float(expectation.level_freedom[rows].min()))
            known = min(float(expectation.freedom[rows].min()), 1e9)
            chance = special.fdtrc(freedom, max(known, known * freedom / 2), ratio)
            if ratio > TOLERATED_RMSE**2 and chance < self._chance:
                rmse = float(self.fit.misfit[rows].square().mean().sqrt())
                yield (
                    f"The misfit{self._of(group)} is far above the noise: RMSE {rmse:.3g}, where "
                    f"about {math.sqrt(spare / len(rows)):.2g} is expected. Check the data and "
                    "their stated noise, and try more `restarts`. If the model cannot fit them, "
                    f'set `{group.key("model_error")}` to "estimate".'
                )

    def objections(self) -> Iterator[str]:
        yield from (strays := list(self._stray_observations()))
        for index, group in enumerate(self.examiner.groups):
            if not strays:
                yield from self._heavy_tails(group)
            yield from self._pattern(index, group)
        if pulling := [name for name, pulls in self.pulls.items() if pulls]:
            keys = listed([f"`data.groups.{name}.model_error`" for name in pulling])
            yield (
                f"{UNRELIABLE}: the groups want different parameters, and {listed(pulling)} "
                f"pull{'s' * (len(pulling) == 1)} against the rest. Where the model is wrong, "
                f"give the size of that in {keys}, or set `validate` to leave the group out."
            )

    def _stray_observations(self) -> Iterator[str]:
        errors = self.setup.errors
        # Heavy tails allow for stray values, and noise from samples has a level of its own.
        judged = (~errors.heavy).double() / errors.noise.expectation().mean_square.sqrt().clamp_min(
            1
        )
        if not judged.any():
            return
        fit = self.fit if (judged == 1).all() else self.fit.model.scaled(judged).gauss_newton()
        if stray := outliers(fit, errors.groups is None or errors.groups.floors is not None):
            names = [self.setup.describe_observation(index) for index in stray]
            owner = next(own for own in self.examiner.groups if stray[0] in own.rows)
            yield (
                f"{UNRELIABLE} because of a gross outlier: {listed(names)}. Correct it, mark it "
                f'as missing, or set `{owner.key("distribution")}` to "student".'
            )

    def _heavy_tails(self, group: Group) -> Iterator[str]:
        residuals = self.fit.misfit[group.grid.rows]
        sizes = (residuals - residuals.nanmedian()).abs()
        if group.statement.distribution in ("student", "poisson") or len(sizes) < FEWEST_FOR_TAILS:
            return
        rms = float(residuals.square().mean().sqrt())
        # The median of few values is itself unsure, and errors below the stated noise do no harm.
        least = HEAVY_TAILS * (1 + 1 / math.sqrt(len(sizes)))
        harmful = group.statement.estimated or rms > TOLERATED_RMSE
        if harmful and rms > least * float(sizes.median()) / MEDIAN_OF_NORMAL:
            yield (
                f"{UNRELIABLE}: a few residuals{self._of(group)} are far larger than the rest. Set "
                f'`{group.key("distribution")}` to "student".'
            )

    @cached_property
    def _patterns(self) -> dict[int, patterns.Pattern]:
        """By the group's index, those that the errors do not allow for."""
        found = {}
        for index, group in enumerate(self.examiner.groups):
            # Few samples cannot whiten their noise, and the sandwich allows for that.
            if group.statement.sampled or self._smooth(index):
                continue
            grid = self.examiner.typical(group, self.fit, self.plain.scales)
            squares, spare = self.fit.misfit[grid.rows].square().sum(), self._spare[grid.rows].sum()
            # A pattern far below the stated noise cannot make the error bars too narrow.
            excess = NOTABLE / float((squares / spare.clamp_min(1)).clamp(1e-300, 1))
            if pattern := patterns.clearest(
                patterns.patterns(grid, self.fit), self._chance, excess
            ):
                found[index] = pattern
        return found

    def _smooth(self, index: int) -> bool:
        return self.inferred is not None and bool(self.inferred.smooth_share[index].isfinite())

    def _pattern(self, index: int, group: Group) -> Iterator[str]:
        if self.inferred and self._smooth(index):
            yield from self._misses_something(index, group, self.inferred)
        elif (pattern := self._patterns.get(index)) and not pattern.tentative:
            yield (
                f"{UNRELIABLE}: neighbouring residuals{self._of(group)} are alike, so they are not "
                f"independent noise (their sums vary {pattern.excess:.2g} times too much). Set "
                f'`{group.key("model_error")}` to "estimate"; or try more `restarts`, in case of a '
                "poor local minimum."
            )

    def remarks(self) -> Iterator[str]:
        for index, pattern in self._patterns.items():
            if pattern.tentative:
                group, series = self.examiner.groups[index], pattern.grid.shape[1]
                yield (
                    f"The error bars may be too narrow: residuals{self._of(group)} that are "
                    f"{series} places apart are alike, but the series is too short to be sure. "
                    f'To allow for it, set `{group.key("model_error")}` to "estimate".'
                )

    def _misses_something(self, index: int, group: Group, inferred: Inferred) -> Iterator[str]:
        """A smooth part may be too large, or too smooth, to pass for an error."""
        groups, rows = self.setup.errors.groups, group.grid.rows
        if groups is None or not group.statement.estimated:
            return
        spreads = torch.ones_like(groups.counts) if groups.spreads is None else groups.spreads
        size = float((self.plain.scales / groups.spread(spreads))[rows].mean())
        share, exponent = float(inferred.smooth_share[index]), float(inferred.exponent[index])
        announced = group.statement.model_error != "none"
        curve = share > CURVE_SHARE and exponent > CURVE_EXPONENT and not announced
        if curve or (size > UNEXPLAINED_SHARE and share > 1 / 2 and not announced):
            yield (
                f"{UNRELIABLE}: neighbouring residuals{self._of(group)} are alike, and too "
                f"{'smooth' if curve else 'large'} to be noise. The search may be in a poor local "
                "minimum, so try more `restarts`. If the model misses something, set "
                f'`{group.key("model_error")}` to "estimate".'
            )

    @cached_property
    def pulls(self) -> dict[str, bool]:
        """By group: whether its own best parameters differ from the others' beyond chance.

        Its gradient Aᵀr has the covariance H - H², for its share H = AᵀA of the information.
        """
        groups, noise = self.examiner.groups, self.setup.errors.noise
        found = dict.fromkeys((group.name for group in groups), False)
        for group in groups if len(groups) > 1 else ():
            influence = self.fit.influence[group.rows]
            shares, axes = torch.linalg.eigh(influence.T @ influence)
            shared = shares * (1 - shares) > SHARED_DIRECTION
            if not (count := int(shared.sum())):
                continue
            scaled = influence @ axes[:, shared] / (shares * (1 - shares))[shared].sqrt()
            ratio = float((self.fit.misfit[group.rows] @ scaled).square().mean())
            own = (
                torch.zeros(count, len(self.fit.misfit))
                .double()
                .index_copy(1, group.rows, scaled.T)
            )
            loadings = own - own @ self.fit.influence @ self.fit.influence.T
            ratio /= max(1.0, float(noise.scatter(loadings).trace() / loadings.square().sum()))
            weighting = self.inferred.weighing.diagonal if self.inferred else self.plain
            freedom = min(weighting.freedom, float(noise.expectation().freedom.min()), 1e9)
            found[group.name] = bool(special.fdtrc(count, freedom, ratio) < self._chance)
        return found

    def unreachable(self, plane: Tensor, outputs: Tensor) -> list[int]:
        """The present observations that no parameters within the prior come near, the worst first.

        `plane` has the `[axis, n_d]` changes for a prior sd, from these `[n_d]` outputs.
        """
        errors = self.setup.errors
        gaps = errors.departures(outputs).abs().nan_to_num(0.0)
        reach = (REACH + self.fit.mean.norm()) * plane.norm(dim=0)[errors.present]
        sizes = ((gaps - reach) / errors.noise.sd).nan_to_num(0.0)
        sizes[errors.observations[errors.present].isnan() | errors.heavy] = 0
        sizes[errors.where(lambda own: own.noise == "estimate")[errors.present]] = 0
        freedom = min(float(errors.noise.expectation().freedom.min()), 1e9)
        far = (sizes > -special.stdtrit(freedom, BY_CHANCE / len(sizes) / 2)).nonzero()[:, 0]
        return far[sizes[far].argsort(descending=True)].tolist()
