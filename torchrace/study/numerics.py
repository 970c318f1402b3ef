"""Whether a path's time step and precision are fine enough at the estimate.

These runs are not charged.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.analysis import HALF_STEP, SavedCalibration
from torchrace.calibration.diagnosis import STEP_ERROR
from torchrace.models.base import OdeModel
from torchrace.study.study import Study

HALVINGS, MOST_STEPS = 4, 2 * 10**6
"""A kernel halves its step so often, up to so many steps. One halving could miss a short dose."""


def check_numerics(study: Study, run: SavedCalibration) -> None:
    errors, model = study.problem.errors, study.problem.model.dynamics
    if not model or not model.schedule.path or model.draws_itself:
        return
    if not run.rmse[run.best].isfinite():
        return
    values = run.heat.record.physical[run.best, None]
    draws = model.starting(model.initial_state.mean[None], seeds.generator("half step"))

    @torch.no_grad()
    def departures(own: OdeModel, dtype: torch.dtype = torch.float64) -> Tensor:
        return errors.departures(own.run(values.to(dtype), draws)[0].double())

    def change(start: Tensor, end: Tensor) -> Tensor:
        return run.weights * errors.noise.whiten((end - start).where(start.isfinite(), 0))

    # The steps are compared in float64, so that rounding is not blamed on them.
    models, paths = [model], [departures(model)]
    rounding = change(departures(model, model.dtype), paths[0])
    while _worth_halving(models) and (finer := models[-1].at_half_step()):
        models.append(finer)
        paths.append(departures(finer))
    found = {"change": change(paths[0], paths[-1]).numpy(), "dt": np.array(model.schedule.dt)}
    # A step that agrees with the finest one is known to cure, however rough the tendency is.
    gaps = [float(change(path, paths[-1]).norm()) for path in paths[1:-1]]
    cures = (
        own.schedule.dt for own, gap in zip(models[1:], gaps, strict=False) if gap < STEP_ERROR / 2
    )
    found["cure"] = np.array(next(cures, models[-1].schedule.dt / 4 if gaps else math.nan))
    study.folder.write(HALF_STEP, found | {"rounding": rounding.numpy()})


def _worth_halving(models: list[OdeModel]) -> bool:
    cheap = models[0].fused and 2 * models[-1].schedule.steps <= MOST_STEPS
    return len(models) == 1 or (cheap and len(models) <= HALVINGS)
