"""Linearise along the directions of the prior that the search has left out.

There may be thousands, so a few random draws dᵢ stand for them all, as an ensemble does for a
covariance. If the outputs feel those, each joins the unknowns as the direction √(γ / p) dᵢ.

Data that determine d of the p directions would collapse such an ensemble, and fit its accidents
too. The inflation γ = (p / (p - d))² makes up for both, and is 1 once the draws span everything.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrace import seeds
from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.inference import levelled
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.mending import CHECKED_DRAWS
from torchrace.calibration.steps.repeating import spare_runs
from torchrace.methods import algebra
from torchrace.methods.local import NOISY, LocalModel
from torchrace.problem.prior import PriorMap

FIRST_DRAWS, FEWEST_JOINED, MOST_JOINED = 6, 12, 192
"""The first number of draws shows whether they matter. If they do, the second number gives a band
to a fifth of its width, and no more than the third are run."""
UNFELT = 0.2
"""A draw that adds less than this to the squared misfit widens no error bar by over a tenth."""
AMPLE, SCANT = 3, 2
"""The draws should be the first number of times as many as the data determine. Below the second,
the inflation is no longer to be trusted."""
LOUDNESS, LOUDEST = 0.3, 3.0
"""On a noisy model a draw is enlarged until it has the first share of its block's whole spread,
but at most by the second factor."""


def tail_draws(prior: PriorMap) -> Tensor:
    """`[draw, n_u]`, orthogonal in the whitened coordinates of the tails."""
    size, free = prior.tail_size, int(prior.sd.count_nonzero()) - prior.by_entry.rank
    if (count := min(size, MOST_JOINED, free)) <= 0:
        return prior.mean.new_zeros(0, len(prior.mean))
    normal = seeds.normal((size, count), seeds.generator("further"), torch.device("cpu"))
    white = math.sqrt(size) * algebra.orthonormal(normal).T.to(prior.mean)
    return prior.with_tails(prior.mean.new_zeros(count, len(prior.mean)), white)


@dataclass
class Responses:
    changes: Tensor  # [trial, draw, data], of the misfit; NaN unless a run has succeeded
    # [trial]
    made: Tensor  # So many draws have been run,
    due: Tensor  # and so many more are to be.
    scale: Tensor  # Each joins at so many times its size; zero if they do not matter.
    too_few: Tensor


@dataclass(frozen=True)
class JoinTails(Step[Responses]):
    """Its points have an unknown for each of the `draws` too."""

    state_type = Responses

    draws: Tensor  # [draw, n_u]
    width: int = 0  # A round of so many runs is filled at once, since rounds are then the dearer.

    def applies(self, fit: Fit) -> Tensor:
        return fit.whole & (len(self.draws) > 0)

    def _gauge(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The `[trial]` runs for each draw, and the factor by which those enlarge it.

        A draw that is loud enough for a noisy model meets curvature, which its opposite cancels.
        """
        left = max(1 - block.searched_share for block in self.setting.prior.blocks)
        loudness = min(max(1.0, LOUDNESS / math.sqrt(max(left, 1e-9))), LOUDEST)
        noisy = (fit.scatter > NOISY).double()
        return 1 + noisy, 1 + noisy * (loudness - 1)

    def _room(self, fit: Fit) -> Tensor:
        return spare_runs(self._levelled(fit)) - CHECKED_DRAWS

    def _levelled(self, fit: Fit) -> Fit:
        return fit.changed(errors=levelled(self.setting, fit.model, fit.scatter))

    def init(self, fit: Fit, generator: torch.Generator) -> Responses:
        sides, zeros = self._gauge(fit)[0], torch.zeros_like(fit.room)
        runs = (FIRST_DRAWS * sides).clamp_min(self.width)
        runs = runs.minimum(self._room(fit).clamp_min(FIRST_DRAWS))
        due = (runs // sides).clamp(max=len(self.draws))
        return Responses(fit.model.misfit[:, None][:, :0], zeros, due, zeros, zeros == 0)

    def _due(self, state: Responses) -> Tensor:
        """`[trial, draw]`, up to the last draw that any trial wants."""
        end = state.made + state.due
        places = torch.arange(int(end.max()), device=end.device)
        return (places >= state.made[:, None]) & (places < end[:, None])

    def ask(self, state: Responses, fit: Fit) -> tuple[Tensor, Tensor]:
        (sides, loudness), due = self._gauge(fit), self._due(state)
        steps = loudness[:, None, None] * torch.eye(due.shape[1], len(self.draws)).to(loudness)
        steps = torch.cat([steps, -steps], 1)
        points = torch.cat([fit.model.centre[:, None].expand(-1, steps.shape[1], -1), steps], 2)
        return points, torch.cat([due, due & (sides[:, None] > 1)], 1)

    def tell(
        self, state: Responses, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Responses:
        sides, loudness = (part[:, None, None] for part in self._gauge(fit))
        ahead, behind = (misfits - fit.model.misfit[:, None]).chunk(2, 1)
        changes = ((ahead - behind) / 2).where(sides > 1, ahead) / loudness
        earlier = pad(
            state.changes, (0, 0, 0, ahead.shape[1] - state.changes.shape[1]), value=math.nan
        )
        changes = changes.where(self._due(state)[..., None], earlier)
        return self._planned(replace(state, changes=changes, made=state.made + state.due), fit)

    def _planned(self, state: Responses, fit: Fit) -> Responses:
        """Ask for more draws, or let them join, or find that they do not matter."""
        errors, (sides, _) = self._levelled(fit).errors, self._gauge(fit)
        count, weights = algebra.finite_rows(state.changes).sum(1).double(), errors.weights.square()
        effects = (state.changes.square().nanmean(1) - self._variance(fit)[:, None]) * weights
        felt = effects.sum(1) >= UNFELT
        even = replace(state, scale=count.clamp_min(1).rsqrt())
        linear = errors.applied(self._widened(even, fit)).gauss_newton()
        loadings = linear.axes[..., fit.unknowns :].square().sum(-1)
        determined = ((1 - linear.widths().square()) * loadings).sum(1)

        wanted = ((AMPLE + 1) * determined).ceil().clamp_min(FEWEST_JOINED) - count
        more = wanted.minimum(len(self.draws) - state.made).minimum(self._room(fit) / sides).floor()
        lacking = felt & (count < (AMPLE * determined).clamp_min(FEWEST_JOINED))
        unseen = (1 - count / self.setting.prior.tail_size).relu()
        inflation = 1 + unseen * ((1 - (determined / count).clamp(max=1 / SCANT)) ** -2 - 1)
        unspanned = (state.made < len(self.draws)) | (len(self.draws) == MOST_JOINED)
        too_few = (felt & unspanned & (count < SCANT * determined)) | (count == 0)
        scale = (inflation / count).sqrt().where(felt, 0)
        return replace(state, due=more.relu().where(lacking, 0), scale=scale, too_few=too_few)

    def _variance(self, fit: Fit) -> Tensor:
        """That of the model's noise in a change, `[trial]`."""
        sides, loudness = self._gauge(fit)
        return (fit.scatter / loudness) ** 2 / sides

    def _scales(self, state: Responses) -> Tensor:
        """`[trial, draw]`. A draw whose run has failed stays out."""
        return state.scale[:, None] * algebra.finite_rows(state.changes)

    def _widened(self, state: Responses, fit: Fit) -> LocalModel:
        scales, changes = self._scales(state), state.changes.nan_to_num(0.0)
        variances = changes.shape[2] * scales.square() * self._variance(fit)[:, None]
        return fit.model.widened((scales[..., None] * changes).mT, variances)

    def finish(self, state: Responses, fit: Fit) -> Fit:
        starved = state.too_few & (self._room(fit) <= 1)
        effects = state.changes.square().nanmean(1).nan_to_num(0.0)
        fit = fit.changed(tail_effects=effects, cut_short=fit.cut_short | starved)
        if state.scale.any():
            scales = self._scales(state)
            embedding = pad(scales.diag_embed(), (0, len(self.draws) - scales.shape[1]))
            estimate, model = pad(fit.estimate, (0, scales.shape[1])), self._widened(state, fit)
            joined = {"embedding": embedding, "joined": embedding @ self.draws}
            fit = fit.changed(estimate=estimate, model=model, **joined)
        return fit.flagged(Flag.FEW_DIRECTIONS, state.too_few)
