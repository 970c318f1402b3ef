"""Fit the errors to the residuals, and the model again to those errors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.fit import CLOSE_FOR_EACH, Fit
from torchrace.calibration.residuals.fitted import FittedErrors
from torchrace.calibration.residuals.inference import inferred, levelled, misfit_at_best
from torchrace.calibration.residuals.sandwich import with_fit_kept
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.base import Step
from torchrace.methods.auto import Auto
from torchrace.methods.auto.phases import AutoState

MOVED = 0.2
"""An estimate follows the fitted errors if they move the best fit by so many standard errors."""
MIMICKED = 0.25
"""In a model that is said to be wrong, no data narrow a network below this share of its prior's
width. Nothing in the data can give it, so it is a convention: the network is taken to be mostly,
but not wholly, what is wrong."""
HUGE = 1e30
"""This stands for a misfit that is not known."""
LACKING_SHARES = torch.logspace(-3, 0.5, 8, dtype=torch.float64)
"""What the prior cannot represent may have these shares of the effect of its roughest directions.
It has all of it where outputs are observed as they are, and little where a model averages them."""
LACKING_FREEDOM = 8
"""That error is neither quite independent nor of a known size, so it gets Student's tails."""
LEAST_LACKING = 0.1
"""An error that leaves less than this share of the noise's variance in the residuals is ignored."""


def runs_to_refit(unknowns: int) -> int:
    """There has to be room for two Jacobians, and as much again for the check."""
    return 4 * (unknowns + 6)


def _exact(fit: Fit) -> Tensor:
    return ~fit.noisy & ~fit.scatters & (fit.model.basis is None)


def with_fitted_errors(setting: Setting, fit: Fit) -> Fit:
    fit = fit.changed(errors=inferred(setting, fit.model, fit.scatter))
    if not setting.errors.groups and any(b.lacking is not None for b in setting.prior.blocks):
        lacking, chosen = _with_lacking_detail(setting, fit), _exact(fit) & ~fit.errors.inferred
        fit = fit.changed(errors=trialwise.where(chosen & lacking.inferred, lacking, fit.errors))
    wrong = any(group.statement.model_error == "estimate" for group in setting.groups)
    if wrong and setting.prior.has_functions:
        fit = _with_mimicked_error(setting, fit)
    if not (changed := fit.errors.inferred | (fit.joined is not None)).any():
        return fit
    by_chance = CLOSE_FOR_EACH * fit.unknowns * ~(_exact(fit) | fit.errors.inferred)
    moved = changed & (fit.distance(fit.model.centre) > MOVED**2 + by_chance)
    return fit.changed(moved=fit.moved | moved)


def _with_mimicked_error(setting: Setting, fit: Fit) -> Fit:
    """A network also learns the part of a model's error that it can mimic, which leaves no residual
    to estimate it from. So that part stays a share of what the prior allowed."""
    linear, known = fit.linear, fit.errors.posterior_root
    root = (
        linear.root
        if known is None
        else known.where(known.flatten(1).any(1)[:, None, None], linear.root)
    )
    functions = torch.ones_like(fit.estimate)
    for block, span in setting.prior.parts:
        functions[:, span] = bool(block.name)
    learned = (1 - linear.widths().square()).sqrt()[..., None] * linear.axes * functions[:, None]
    root = torch.linalg.qr(torch.cat([root, MIMICKED * learned], 1)).R
    return fit.changed(errors=replace(fit.errors, posterior_root=root))


def _with_lacking_detail(setting: Setting, fit: Fit) -> FittedErrors:
    """Independent errors for the part of the stated prior that is too rough for its entries.

    Their size is the mean of `LACKING_SHARES` under the evidence of the linear model.
    """
    errors, squares = fit.errors, fit.model.jacobian.square()
    tails = 0 * errors.weights if fit.tail_effects is None else fit.tail_effects
    rough, whole = 0 * tails, 0 * tails
    for block, span in setting.prior.parts:
        if (factors := block.lacking) is not None:
            rough += squares[..., span] @ factors[:-1] + factors[-1] * tails
            whole += squares[..., span].sum(-1) + tails
    # A few rough directions miss some outputs by accident, so all say where the effect falls.
    rough, effects = rough * errors.weights.square(), whole * errors.weights.square()
    effects *= (rough.sum(1, True) / effects.sum(1, True)).nan_to_num(0.0)
    deviances = [
        fit.model.scaled(errors.weights * (1 + share * effects).rsqrt()).gauss_newton().deviance
        + (share * effects).log1p().sum(1)
        for share in LACKING_SHARES.tolist()
    ]
    share = (-torch.stack(deviances, 1) / 2).softmax(1) @ LACKING_SHARES.to(effects)
    variances = share[:, None] * effects
    errors = errors.times((1 + variances).rsqrt(), torch.full_like(share, LACKING_FREEDOM))
    # Where the fit can absorb that detail, counting it would only make the draws miss the data.
    notable = (variances * fit.changed(errors=errors).linear.spare).mean(1) > LEAST_LACKING
    return replace(errors, inferred=notable, unrepresented=variances.mean(1).sqrt())


class FitErrors(Step[None]):
    def applies(self, fit: Fit) -> Tensor:
        return fit.whole

    def finish(self, state: None, fit: Fit) -> Fit:
        return with_fitted_errors(self.setting, fit)


@dataclass(frozen=True)
class Refit(Step[AutoState]):
    """Search again under the fitted errors, where they or a better minimum have moved the fit."""

    state_type = AutoState

    width: int = 0  # A round has room for so many runs of a trial.

    def applies(self, fit: Fit) -> Tensor:
        if not (fit.moved | fit.elsewhere).any():
            return fit.moved
        # Draws will show whether a short step holds in the directions that have joined.
        shown = fit.errors.inferred & (fit.errors.unrepresented == 0)
        far = shown | (fit.distance(fit.model.centre) > self.setting.errors.count)
        return (
            ((fit.moved & far) | fit.elsewhere)
            & _exact(fit)
            & (fit.room >= runs_to_refit(fit.unknowns))
        )

    def init(self, fit: Fit, generator: torch.Generator) -> AutoState:
        start = fit.linear.mean.where(fit.moved[:, None], fit.model.centre)
        return Auto(width=self.width).start_at(start, self.setting.errors.count)

    def ask(self, state: AutoState, fit: Fit) -> tuple[Tensor, Tensor]:
        points, wanted = Auto(width=self.width).due(state)
        roomy = fit.room - wanted.sum(1) >= runs_to_refit(fit.unknowns) / 2
        return points, wanted & (roomy & ~state.converged & ~state.stalled)[:, None]

    def tell(
        self, state: AutoState, fit: Fit, misfits: Tensor, generator: torch.Generator
    ) -> AutoState:
        return Auto(width=self.width).told(state, fit.errors.whiten(misfits), generator)

    def finish(self, state: AutoState, fit: Fit) -> Fit:
        """Where it has not converged, the check will tell whether the linear step can stand in."""
        model, measured, *_ = Auto(width=self.width).knowledge(state)
        assert model

        def refitted(part: Fit, rows: Tensor | slice) -> Fit:
            nominal = part.errors.undone(trialwise.select(model, rows))
            part = part.at(self.setting.prior, part.elsewhere & ~part.moved, nominal.centre)
            return self._unless_traded(
                part, with_fitted_errors(self.setting, part.changed(model=nominal))
            )

        settled = measured & state.converged
        fit = trialwise.changed(fit, settled, refitted)
        # Where no search has confirmed the move, nothing shows that it keeps the fit.
        unconfirmed = ~settled & fit.moved & fit.errors.correlated
        return trialwise.changed(fit, unconfirmed, lambda part, _: self._unless_traded(part, None))

    def _unless_traded(self, before: Fit, after: Fit | None) -> Fit:
        """A search may go much further than the linear model has foreseen, or not end at all."""
        found = after or before
        if self.setting.errors.groups is None or not found.errors.correlated.any():
            return found
        even = levelled(self.setting, before.model, before.scatter)
        misfit = misfit_at_best(after.model, after.errors) if after else before.model.misfit + HUGE
        errors, traded = with_fit_kept(self.setting, before.model, even, found.errors, misfit)
        rows = traded.nonzero()[:, 0]
        model = trialwise.placed(
            found.model, rows, trialwise.select(before.model, rows), len(traded)
        )
        return found.changed(model=model, errors=errors)
