"""What is doubtful about a fit, each in a sentence with what to try."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.record import FitRecord
from torchrace.engine.record import Status
from torchrace.errors import counted
from torchrace.methods.local import LocalModel
from torchrace.models import stiffness
from torchrace.problem.networks.routes import TOLERATED
from torchrace.problem.prior import PriorMap
from torchrace.storage import Arrays

BY_CHANCE = 1e-4
"""A sound fit may draw each kind of warning with this probability."""
TOLERATED_RMSE = 1.2
"""An RMSE up to this draws no warning, since few people know their noise better."""
MANY_FAILURES, FEW_FAILURES = 0.1, 2
"""A larger share of failed runs hints at a poor prior, unless they are no more than this count."""
APART = 2
"""Two minima count as different from so many standard errors apart, beyond their estimates'
scatter."""
AT_BOUND, AT_OPEN_BOUND, OPEN_GAP = 0.01, 0.1, 0.25
"""An estimate is at a bound if it is this much nearer to it than the prior's centre is. The second
share applies where the posterior's sd, in Gaussian coordinates, exceeds the third number."""
RIVAL = 6.0
"""A minimum whose loss is higher by less than this holds over a twentieth of the probability."""
STEP_ERROR = 0.3
"""A whitened change of this length moves no parameter by more than this share of its sd."""
LONGEST_TICK = 0.1
"""A clock that is rounded by more than this share of the time step is as bad as a longer step."""
NAMED = 5
"""One sentence names at most so many things."""
SCATTER_BY_CHANCE = 0.05
"""A model whose scatter is all of the stated noise may seem to exceed it so often, at most."""
NETWORK_HINT = " A network may need a larger `output_sd`, a shorter `length` or more hidden units."
STRAYED_INPUTS = (
    "The error bars are unreliable: at the estimate, a network meets other inputs than its prior "
    "was made for. Resume with a larger `calibrate.budget`, or give `inputs` that cover them."
)

_NOT_CONVERGED = {
    Status.RUNNING: "it has not ended. Go on with it",
    Status.REACHED: "it stopped at its target RMSE first. Go on with `--set calibrate.target=0`",
    Status.BUDGET: "its budget ran out. Resume it with a larger `calibrate.budget`",
    Status.MAX_ITERATIONS: "it hit its limit. Resume it with a larger `calibrate.max_iterations`",
    Status.COMPLETED: 'its method took its last step first. Take more steps, or use "auto"',
    Status.DIVERGED: "the model or the update kept failing. Mend the model and resume, or narrow "
    "the prior",
    Status.STALLED: "it stopped improving first. {search}; give the model more digits or less "
    "noise, if you can",
}


@dataclass(frozen=True)
class Fit:
    """One restart of a calibration, beside the others."""

    record: FitRecord
    best: int
    prior: PriorMap
    model: LocalModel | None  # This is the model of the best restart alone.
    rmse: float
    data: int  # So many observations are present.
    converged: bool
    target: float  # It is zero unless the user has set one.
    method: str
    integrated: bool  # The model has a time step, `dt`.

    @property
    def status(self) -> Status:
        return Status(int(self.record.status[self.best, 0]))

    @cached_property
    def elsewhere(self) -> Tensor:
        """The `[restart]` ones that ended by themselves, and far from this one."""
        record, white = self.record, self.prior.to_white(self.record.estimate)
        gaps = white - white[self.best]
        distances = self.model.length(gaps) if self.model else gaps.norm(dim=-1)
        ended = (record.status[:, 0] == Status.REACHED) | (record.status[:, 0] == Status.STALLED)
        return ended & (distances > APART + math.sqrt(gaps.shape[1])) & self.converged

    @property
    def has_rival(self) -> bool:
        """Whether one of those fits about as well, so that one minimum is not all the posterior."""
        losses = self.record.best_loss
        return bool((self.elsewhere & (losses < losses[self.best] + RIVAL)).any())


def listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def far_above_noise(fit: Fit) -> Iterator[str]:
    """For a fit without a Jacobian, whose degrees of freedom cannot be counted."""
    if fit.rmse > max(TOLERATED_RMSE, math.sqrt(special.chdtri(fit.data, BY_CHANCE) / fit.data)):
        yield (
            f"The misfit is far above the noise: RMSE {fit.rmse:.3g}, where about 1 is expected. "
            "Check the data and their stated noise, and try more `restarts`. If the model cannot "
            'fit them, set `model_error` to "estimate".' + NETWORK_HINT * bool(fit.prior.networks)
        )


def scatter_above_noise(misfits: Tensor) -> Iterator[str]:
    """From the weighted `[run, data]` misfits of fresh runs at one point."""
    if len(misfits) < 2:
        return
    # The outputs of a run may all scatter together, so only the runs count as independent.
    scatter, freedom = float(misfits.var(0).mean().sqrt()), len(misfits) - 1
    if scatter > max(
        TOLERATED_RMSE, math.sqrt(special.chdtri(freedom, SCATTER_BY_CHANCE) / freedom)
    ):
        yield (
            f"The model scatters by more than the stated noise allows: its runs at the estimate "
            f"differ by {scatter:.2g} noise sd. Average over longer runs, or add that scatter to "
            "the noise as `model_error`."
        )


def warnings_of(fit: Fit, misfits: list[str]) -> Iterator[str]:
    if not fit.converged:
        status = Status.STALLED if fit.status == Status.REACHED and not fit.target else fit.status
        search = "Try more `restarts`" if fit.method == "auto" else 'Use the method "auto"'
        yield f"The search has not converged: {_NOT_CONVERGED[status].format(search=search)}."
    yield from misfits
    yield from _edges(fit)
    yield from _wrong_spreads(fit.prior)
    yield from _failures(fit)
    yield from _disagreement(fit)


def numerical_errors(found: Arrays) -> Iterator[str]:
    """From what `study/numerics.py` has measured. Older folders have only `dt` and `change`."""
    unreliable, dt = (
        "so the estimate is biased and the error bars are unreliable",
        found.get("dt", 1),
    )
    rounding, size = (math.hypot(*np.ravel(found.get(key, 0))) for key in ("rounding", "change"))
    if rounding > STEP_ERROR:
        yield (
            f"The precision is too low: a run in float64 moves the outputs by {rounding:.2g} noise "
            f'sd in all, {unreliable}. Set `model.precision` to "float64".'
        )
    elif found.get("tick", 0) > LONGEST_TICK * dt:
        yield (
            f"The precision is too low: the clock is only good to {found['tick']:.2g}, "
            f"{unreliable}. Count the time from nearer the start, or set `model.precision` to "
            '"float64".'
        )
    stiff = stiffness.advice(float(found.get("decay", 0)), float(dt))
    if stiff:
        yield stiff
    elif not size <= STEP_ERROR:
        moves = f"moves the outputs by {size:.2g} noise sd in all" if size < math.inf else "fails"
        cure = f"to {found['cure']:g}" if found.get("cure", 0) > 0 else f"well below {dt:g}"
        yield (
            f"The time step is too coarse: a run at a finer one {moves}, {unreliable}. Set "
            f"`model.dt` {cure}."
        )


def at_bounds(fit: Fit) -> Tensor:
    """`[n_u]`: -1 at the lower bound, 1 at the upper one, and otherwise 0.

    That is far closer to it than the prior's centre is, with a gap that the data leave open.
    """
    prior, estimate = fit.prior, fit.record.physical[fit.best]
    if prior.bounds is None:
        return torch.zeros_like(estimate)
    nearness = torch.full_like(estimate, AT_BOUND)
    if fit.model:
        solver = fit.model.gauss_newton()
        sd = prior.covariance.colour(solver.axes[0] / solver.singular_values[0, :, None]).norm(
            dim=0
        )
        nearness = torch.where(sd > OPEN_GAP, AT_OPEN_BOUND, 0.0)
    centre = prior.to_physical(prior.origin)
    estimate, centre, *ends = map(
        prior.bounds.scaled, (estimate, centre, prior.bounds.lower, prior.bounds.upper)
    )
    lower, upper = ((estimate - end).abs() < nearness * (centre - end).abs() for end in ends)
    return upper.double() - lower.double()


def _edges(fit: Fit) -> Iterator[str]:
    prior, labels, sides = fit.prior, fit.prior.labels(), at_bounds(fit)
    if sides.any():
        names = [
            f"{labels[i]} ({'lower' if sides[i] < 0 else 'upper'})" for i in sides.nonzero()[:, 0]
        ]
        yield (
            f"The estimate is at a bound: {listed(names)}. Widen the bound if it is not a physical "
            "one; if it is, fix that parameter."
        )
    departures = (
        ((fit.record.estimate[fit.best] - prior.mean) / prior.covariance.sd).abs().nan_to_num()
    )
    white = prior.to_white(fit.record.estimate[fit.best])
    for network in prior.networks.values():
        departures[network.entries] = white[network.coordinates].abs().max()
    limit = -special.ndtri(BY_CHANCE / (len(white) if prior.networks else len(labels)) / 2)
    if len(far := ((departures > limit) & (sides == 0)).nonzero()[:, 0]):
        names = [f"{labels[i]} ({departures[i]:.0f} sd)" for i in far]
        yield (
            f"The estimate is far outside its prior: {listed(names)}. Check the units, and move "
            "or widen the prior."
        )


def _wrong_spreads(prior: PriorMap) -> Iterator[str]:
    for name, network in prior.networks.items():
        if not 1 / TOLERATED < network.spread < TOLERATED:
            yield (
                f"The prior of {name} is not as stated: its draws move the outputs by "
                f"{network.spread:.2g} times `output_sd`, and its band is off likewise. If the "
                "outputs are bounded, lower `output_sd`; otherwise end it with a plain nn.Linear."
            )


def many_failed(record: FitRecord) -> bool:
    if (health := record.health) is None:
        return False
    runs = float((health.failed + health.succeeded).sum())
    return bool(health.failed.sum() > max(FEW_FAILURES, MANY_FAILURES * runs))


def _failures(fit: Fit) -> Iterator[str]:
    if (health := fit.record.health) is None:
        return
    if many_failed(fit.record):
        failed, runs = int(health.failed.sum()), int((health.failed + health.succeeded).sum())
        yield (
            f"Many runs failed: {failed} of {runs} raised an error, or gave NaN or absurd values. "
            "Bound or narrow the prior to where the model works"
            f"{', or take a smaller `model.dt`' * fit.integrated}."
        )
    if health.gaps is None or (dead := health.never_given()) is None:
        return
    if never := int(dead[fit.best].sum()):
        yield (
            f"The model always gave NaN for {counted(never, 'observation')}, so the fit goes by "
            "the rest. Mend the model, or mark them as missing."
        )
    if sometimes := int(((health.gaps[fit.best] > 0) & ~dead[fit.best]).sum()):
        yield (
            f"Most runs gave NaN for some outputs ({sometimes} in all), which were filled in from "
            "the other runs. Find out why the model leaves them out."
        )


def _disagreement(fit: Fit) -> Iterator[str]:
    if others := int(fit.elsewhere.sum()):
        yield (
            f"The restarts disagree: {others} of {len(fit.elsewhere)} ended somewhere else, so the "
            "loss has several minima. Compare them in `restarts`, and add more or narrow the prior."
        )
