"""Refine a posterior by sampling the model itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrace.calibration.diagnosis.residuals import worth_refining
from torchrace.calibration.diagnosis.search import RIVAL
from torchrace.calibration.fit import Fit, Way
from torchrace.calibration.flags import FAILED_CHECK, Flag
from torchrace.calibration.posterior import sampler
from torchrace.calibration.posterior.sampler import Mixture, Sampler
from torchrace.calibration.posterior.spread import stretch, tailed_stretch
from torchrace.calibration.steps.base import OneByOne, all_of
from torchrace.methods import algebra
from torchrace.methods.local import loss

MOST_SAMPLED = 100
"""Importance sampling cannot cover more unknowns than this."""
NOISE_FOR_SAMPLING = 0.1
"""A model whose noise exceeds this share of the data's widens a sampled posterior."""
FEWEST_BATCHES = 4
"""With room for fewer batches than this, the sampler's weights cannot settle."""
PATIENCE = 16
"""After so many batches, a sampler that is getting anywhere has more than `FEW_SAMPLES`."""
FEW_SAMPLES = 200
"""A posterior that is worth fewer independent draws than this is not trusted."""
DRIFTING = 0.1
"""Nor is one whose moments still change by so many sds over the last third of the runs."""
THIN_VALLEY = 100
"""A valley is thin and curved if half of the linear posterior's draws miss it by this much loss."""
STRETCH_ONLY = 0.7
"""A sampler that finds less than this share of the linear width there has seen a stretch only."""


def can_be_sampled(fit: Fit) -> Tensor:
    return (fit.noise <= NOISE_FOR_SAMPLING) & (fit.unknowns <= MOST_SAMPLED)


@dataclass(frozen=True)
class SampleModel(OneByOne[Sampler]):
    """The sampler works in standard errors of the linear posterior."""

    state_type, spends = Sampler, True

    falls_back: bool | None = None  # Unless this is None, it comes after the checks that failed.

    def applies(self, fit: Fit) -> Tensor:
        asked = fit.asked == Way.SAMPLED
        if self.falls_back is not None:
            allowed = self.falls_back and self.setting.cheap
            asked = fit.has(FAILED_CHECK | Flag.RIVAL_MINIMUM) & allowed
            asked &= fit.room > FEWEST_BATCHES * sampler.batch_size(fit.unknowns)
            asked = worth_refining(self.setting, fit, asked)
        return asked & fit.whole & can_be_sampled(fit) if asked.any() else asked

    def init(self, fit: Fit, generator: torch.Generator) -> Sampler:
        means, roots = 0 * fit.estimate, algebra.identity_like(fit.estimate)[None]
        if (rivals := fit.rivals) is not None:
            linear, count = fit.linear, int(rivals.count)
            others = linear.standardised(rivals.means[:, :count] - linear.mean[:, None])[0]
            means = torch.cat([means, others])
            roots = torch.cat([roots, linear.standardised(rivals.roots[0, :count])])
        minima = Mixture(means[:, 0] ** 0 / len(means), means, algebra.cholesky(roots.mT @ roots))
        return Sampler.start(minima, generator)

    def ask(self, state: Sampler, fit: Fit) -> tuple[Tensor, Tensor]:
        points = fit.linear.mean[:, None] + state.due @ fit.linear.root
        batches = 1 if len(state.losses) else FEWEST_BATCHES
        return all_of(points, (fit.spare_room >= batches * len(state.due)) & ~self._gives_up(state))

    def _gives_up(self, state: Sampler) -> Tensor:
        """A sampler that nobody asked for stops once it is clear that it will not be trusted."""
        late = self.falls_back is not None and len(state.moments) >= PATIENCE
        return state.moments.new_tensor(
            late and sampler.effective_size(state.weights) < FEW_SAMPLES
        ).bool()

    def _averages_noise(self, fit: Fit) -> bool:
        """Whether the loss integrates over the noise's size, as it does if no more was fitted."""
        return self.setting.errors.groups is not None and not fit.errors.reweighs

    def tell(
        self, state: Sampler, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> Sampler:
        return state.told(self._losses(fit, self.ask(state, fit)[0], misfits), generator)

    def _losses(self, fit: Fit, points: Tensor, misfits: Tensor) -> Tensor:
        """`[1, run, ...]` -> `[run]`."""
        if self._averages_noise(fit):
            return self.setting.errors.loss(points, misfits)[0]
        return loss(points, fit.errors.whiten(misfits))[0]

    def _at_the_best(self, fit: Fit, point: Tensor, least: Tensor) -> Fit:
        """On a rough loss, one of the runs may be clearly better than the search's estimate."""
        own = self._losses(fit, fit.model.centre[:, None], fit.model.misfit[:, None])
        if not (better := least < own - RIVAL).any():
            return fit
        return fit.changed(relocated=better, moved=~better).at(self.setting.prior, better, point)

    def finish(self, state: Sampler, fit: Fit) -> Fit:
        fit = fit.changed(cut_short=fit.cut_short | (len(state.due) > 0))
        if not state.losses.isfinite().any():
            return fit
        used, linear = state.weights > 0, fit.linear
        shares, points = state.weights[used], state.points[: len(used)][used]
        # This adds what is open about the errors, which no loss shows.
        widening = (stretch if self._averages_noise(fit) else tailed_stretch)(self.setting, fit)
        centres = state.centres(points, shares)
        best, offsets = points[state.losses[used].argmin()], points - centres
        # It acts on the draws' own spread, which may be far from the linear one.
        values, vectors = torch.linalg.eigh(offsets.mT @ (shares[:, None] * offsets))
        root, inverse = (vectors * values.clamp_min(1e-12) ** p @ vectors.mT for p in (0.5, -0.5))
        points = centres + offsets @ inverse @ widening @ root
        fit = self._at_the_best(fit, linear.mean + best @ linear.root[0], state.losses.min())
        draws, way = (
            linear.mean[:, None] + points @ linear.root,
            torch.full_like(fit.way, Way.SAMPLED),
        )
        fit = fit.changed(draws=draws, shares=shares[None], way=way)
        fit = fit.flagged(Flag.SEVERAL_MINIMA, fit.has(Flag.RIVAL_MINIMUM))
        fit = fit.flagged(Flag.UNCHECKED | FAILED_CHECK | Flag.RIVAL_MINIMUM, False)
        if sampler.effective_size(shares) < FEW_SAMPLES:
            return fit.flagged(Flag.FEW_SAMPLES, True)
        # A thin, curved valley holds the sampler to one stretch, which looks complete.
        first = state.losses[: sampler.batch_size(fit.unknowns)]
        thin = (
            first.where(first.isfinite(), torch.nan).nanmedian() - state.losses.min() > THIN_VALLEY
        )
        lost = thin & self.found_a_stretch_only(fit)
        return fit.flagged(Flag.SAMPLER_DRIFTS, lost | (state.drift > DRIFTING))

    def found_a_stretch_only(self, fit: Fit) -> Tensor:
        prior = self.setting.prior
        widths = fit.drawn_sd(prior) / fit.colour(prior, fit.linear.root).norm(dim=1)
        return (widths < STRETCH_ONLY).any(1)
