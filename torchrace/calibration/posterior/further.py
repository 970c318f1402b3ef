"""The directions of the networks that the search has left out, and what they do to the outputs.

There may be thousands, so a few random draws dᵢ stand for them all, as an ensemble does for a
covariance. If the outputs feel those, each joins the unknowns as the direction √(γ / p) dᵢ.

Data that determine d of the p directions would collapse such an ensemble, and fit its accidents
too. The inflation γ = (p / (p - d))² makes up for both, and is 1 once the draws span everything.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.residuals.inference import Examiner, Inferred
from torchrace.calibration.residuals.mixing import Weighing
from torchrace.methods import algebra
from torchrace.methods.local import NOISY, LocalModel
from torchrace.problem.prior import PriorMap

FIRST, FEWEST, MOST = 6, 12, 192
"""The first number of draws shows whether they matter. If they do, the second number gives a band
to a fifth of its width, and no more than the third are run."""
UNFELT = 0.2
"""A draw that adds less than this to the squared misfit widens no error bar by over a tenth."""
ENOUGH, TOO_FEW = 3, 2
"""The draws should be the first number of times as many as the data determine. Below the second,
the inflation is no longer to be trusted."""
LOUDNESS, LOUDEST = 0.3, 3.0
"""On a noisy model a draw is enlarged until it moves the network by the first share of `output_sd`,
but at most by the second factor."""
SHARES = torch.logspace(-3, 0.5, 8, dtype=torch.float64)
"""What no weights can represent may have these shares of the effect of the roughest directions. It
has all of it where outputs are observed as they are, and little where a model averages them."""
FREEDOM = 8
"""That error is neither quite independent nor of a known size, so it gets Student's tails."""
NOTABLE = 0.1
"""An error with less than this share of the noise's variance is not worth counting."""


@dataclass
class Further:
    """What the draws have shown so far."""

    responses: Tensor  # [draw, data], the nominal change of the misfit; NaN where a run failed
    due: int  # So many more are to be run.
    # Once they have joined the unknowns, the prior's root has these `[direction, n_u]` rows more.
    rows: Tensor | None = None
    scale: float = 1.0  # A row is so many times its draw.
    too_few: bool = False
    unrepresented: float = 0.0  # This much error, over the noise, is beyond any weights.

    @property
    def sound(self) -> Tensor:
        return algebra.finite_rows(self.responses)

    @property
    def count(self) -> int:
        """So many directions have joined."""
        return 0 if self.rows is None else len(self.rows)


@dataclass(frozen=True)
class Probes:
    prior: PriorMap  # This is the search's.
    draws: Tensor  # [draw, n_u], orthogonal in the tails' whitened coordinates

    @classmethod
    def of(cls, prior: PriorMap) -> Self:
        sizes = [tail.size for tail in prior.tails]
        count = min(
            sum(sizes), MOST, int(prior.covariance.sd.count_nonzero()) - prior.covariance.rank
        )
        normal = seeds.normal((sum(sizes), count), seeds.generator("further"), prior.mean.device)
        white = math.sqrt(sum(sizes)) * algebra.orthonormal(normal).T if count else normal.T
        draws = prior.mean.new_zeros(count, len(prior.mean))
        for tail, own in zip(prior.tails, white.split(sizes, 1), strict=True):
            draws = tail.added(draws, own)
        return cls(prior, draws)

    def begin(self, model: LocalModel, noise: float, room: float, width: int) -> Further:
        """A round of `width` runs is filled at once, since rounds are then dearer than runs."""
        runs = min(max(FIRST * _sides(noise), width), max(room, FIRST))
        return Further(model.misfit[None][:0], min(int(runs) // _sides(noise), len(self.draws)))

    def _loudness(self, noise: float) -> float:
        left = max(1 - network.share for network in self.prior.networks.values())
        return min(max(1.0, LOUDNESS / math.sqrt(max(left, 1e-9))), LOUDEST) if noise > NOISY else 1

    def _variance(self, noise: float) -> float:
        """That of the model's own noise in a response."""
        return (noise / self._loudness(noise)) ** 2 / _sides(noise)

    def points(self, further: Further, centre: Tensor, noise: float) -> Tensor:
        """The `[run, unknown + draw]` points that are due."""
        steps = self._loudness(noise) * torch.eye(len(self.draws)).to(centre)
        steps = steps[len(further.responses) :][: further.due]
        steps = torch.cat([steps, -steps][: _sides(noise)])
        return torch.cat([centre.expand(len(steps), -1), steps], 1)

    def embedded(self, further: Further | None, points: Tensor) -> Tensor:
        """`[run, unknown + direction]` -> `[run, unknown + draw]`."""
        searched, joined = points.tensor_split([self.prior.covariance.rank], 1)
        along = points.new_zeros(len(points), len(self.draws))
        if further and further.count:
            along[:, further.sound.nonzero()[:, 0]] = further.scale * joined
        return torch.cat([searched, along], 1)

    def told(self, further: Further, changes: Tensor, noise: float) -> Further:
        """From the `[run, data]` changes of the misfit at `points`."""
        if _sides(noise) == 2:
            changes = (changes[: further.due] - changes[further.due :]) / 2
        return Further(torch.cat([further.responses, changes / self._loudness(noise)]), 0)

    def planned(
        self, further: Further, model: LocalModel, weighing: Weighing, noise: float, room: float
    ) -> Further:
        """Ask for more draws, or let them join, or find that they do not matter."""
        count, weights = int(further.sound.sum()), weighing.diagonal.weights
        effects = ((further.responses[further.sound] * weights).square().sum(1)).mean()
        by_chance = self._variance(noise) * weights.square().sum()
        if not count or effects - by_chance < UNFELT:
            return replace(further, too_few=not count and len(self.draws) > 0)
        even = replace(further, scale=count**-0.5)
        linear = weighing.applied(self.joined(even, model, noise)).gauss_newton()
        loadings = linear.axes[:, len(model.centre) :]
        determined = float((1 - linear.widths().square()) @ loadings.square().sum(1))
        wanted = max(FEWEST, math.ceil((ENOUGH + 1) * determined)) - count
        more = int(min(wanted, len(self.draws) - len(further.responses), room / _sides(noise)))
        if more > 0 and count < max(FEWEST, ENOUGH * determined):
            return replace(further, due=more)
        unseen = max(0.0, 1 - count / sum(tail.size for tail in self.prior.tails))
        inflation = 1 + unseen * ((1 - min(determined / count, 1 / TOO_FEW)) ** -2 - 1)
        scale = math.sqrt(inflation / count)
        rows = scale * self.draws.to(model.centre)[: len(further.responses)][further.sound]
        too_few = len(further.responses) < len(self.draws) or len(self.draws) == MOST
        too_few &= count < TOO_FEW * determined
        return replace(further, rows=rows, scale=scale, too_few=too_few)

    def joined(self, further: Further, model: LocalModel, noise: float) -> LocalModel:
        columns = further.scale * further.responses[further.sound].T
        variance = len(columns) * further.scale**2 * self._variance(noise)
        return model.widened(columns, variance)

    def unrepresented(
        self, further: Further, model: LocalModel, examiner: Examiner
    ) -> Inferred | None:
        """Independent errors for the part of the prior that is too rough for the weights.

        Their size is the mean of `SHARES` under the evidence of the linear model.
        """
        rough, whole = torch.zeros_like(model.misfit), torch.zeros_like(model.misfit)
        tails = further.responses[further.sound].square().mean(0).nan_to_num(0.0)
        for network in self.prior.networks.values():
            if (factors := network.stand_ins) is not None:
                squares = model.jacobian[:, network.coordinates.to(rough.device)].square()
                rough += squares @ factors[:-1].to(rough) + float(factors[-1]) * tails
                whole += squares.sum(1) + tails
        plain, deviances = examiner.plain(model, 0.0), []
        # A few rough directions miss some outputs by accident, so all say where the effect falls.
        effects = whole * plain.weights.square()
        effects *= ((rough * plain.weights.square()).sum() / effects.sum()).nan_to_num(0.0)
        for share in SHARES.tolist():
            fit = model.scaled(plain.weights * (1 + share * effects).rsqrt()).gauss_newton()
            deviances.append(fit.deviance + (share * effects).log1p().sum())
        variances = (-torch.stack(deviances) / 2).softmax(0) @ SHARES.to(effects) * effects
        if not variances.mean() > NOTABLE:
            return None
        further.unrepresented = float(variances.mean().sqrt())
        weighting = plain.times((1 + variances).rsqrt(), FREEDOM)
        ones = effects.new_ones(len(examiner.groups))
        return Inferred(
            Weighing(weighting), weighting.scales, math.nan * ones, math.nan * ones, ones
        )


def _sides(noise: float) -> int:
    """A draw that is loud enough for a noisy model meets curvature, which its opposite cancels."""
    return 2 if noise > NOISY else 1
