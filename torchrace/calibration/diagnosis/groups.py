"""How each group of observations has fared, and whether those that were left out are predicted."""

import math

import torch
from scipy import special
from torch import Tensor

from torchrace.calibration.diagnosis.residuals import CLIPPED, HARMFUL
from torchrace.calibration.evidence import GroupScores
from torchrace.calibration.fit import Fit, Prediction
from torchrace.calibration.flags import Flag
from torchrace.calibration.residuals.chance import TEST_LEVEL, by_scipy
from torchrace.calibration.setting import Setting
from torchrace.methods import algebra
from torchrace.noise.errors import Errors, Statement


def with_groups_scored(setting: Setting, fit: Fit, first: Tensor) -> Fit:
    """`first` are the `[trial, n_d]` outputs of the first run that did not fail."""
    assert fit.prediction
    errors, total, each = setting.errors, fit.prediction.error_sd, []
    before, after = _departures(errors, torch.stack([first, fit.outputs]))
    stated = total.clone() if errors.stated_sd is None else errors.stated_sd.repeat(len(total), 1)
    # A series' noise includes the scatter that the model was found to have.
    stated[:, errors.present] /= setting.units(fit.scatter)
    for (_, span), said in zip(setting.spans, errors.statements, strict=True):
        known, sd = errors.anchors[span].isfinite(), total[:, span]
        noise, model_error = sd if said.noise == "estimate" else stated[:, span], math.nan * sd
        if said.model_error == "estimate":
            model_error = sd if said.noise == "estimate" else (sd**2 - noise**2).relu().sqrt()
        elif said.model_error == "given" and errors.model_error is not None:
            model_error = errors.model_error[span].expand_as(sd)
        sizes = torch.stack([before[:, span] / noise, after[:, span] / noise, model_error])
        predicted = torch.ones_like(fit.measured)
        if said.validate and known.any():
            predicted = _predicted(errors, fit.prediction, said, span, after[:, span])
        each.append((*algebra.rms(sizes[..., known]), predicted))
    scores = GroupScores(*(torch.stack(field, 1) for field in zip(*each, strict=True)))
    missed = fit.measured & ~scores.predicted.all(1)
    return fit.changed(scores=scores).flagged(Flag.NOT_PREDICTED, missed)


def _departures(errors: Errors, outputs: Tensor) -> Tensor:
    """`[..., n_d]`. An output that keeps to its limits has none."""
    departures = errors.all_departures(outputs)
    if errors.limits is None:
        return departures
    nearest = errors.all_departures(outputs.clamp(*errors.limits))
    return (departures - nearest).where(errors.observations.isnan(), departures)


def _predicted(
    errors: Errors, prediction: Prediction, said: Statement, span: slice, departures: Tensor
) -> Tensor:
    """Whether they are within the noise and the spread of the prediction, which they all share."""
    sd, changes = prediction.error_sd[:, span], prediction.plane[:, 1:, span]
    if prediction.drawn is not None:
        drawn = _departures(errors, prediction.drawn)[..., span]
        departures = drawn.mean(1)
        changes = (drawn - departures[:, None]) / math.sqrt(drawn.shape[1])
    elif said.distribution == "poisson":
        changes = changes / prediction.plane[:, :1, span].clamp_min(1).sqrt()
    known = (departures / sd).isfinite() & changes.isfinite().all(1)
    scaled = (departures / sd).where(known, 0)[..., None]
    loadings, count = (changes / sd[:, None]).where(known[:, None], 0), known.sum(1).clamp_min(1)
    # This is rᵀ (I + LᵀL)⁻¹ r, by the Woodbury identity.
    shift = algebra.solve(loadings @ loadings.mT, loadings @ scaled)
    left = scaled - loadings.mT @ shift
    left = left.clamp(-CLIPPED, CLIPPED) if said.distribution == "student" else left
    ratio = (left.square().sum((1, 2)) + shift.square().sum((1, 2))) / count
    # The values of a map or a series may be so correlated that they count as a few.
    freedom = 1 if said.sampled else count
    return (ratio < HARMFUL) | (by_scipy(special.chdtrc, freedom, ratio * freedom) > TEST_LEVEL)
