"""Whether the time step and the precision are fine enough at the estimate.

These runs are not charged.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchrace import seeds
from torchrace.calibration.analysis import HALF_STEP, SavedCalibration
from torchrace.calibration.diagnosis import STEP_ERROR, many_failed
from torchrace.models.base import OdeModel
from torchrace.models.stiffness import rounded_down
from torchrace.storage import Arrays
from torchrace.study.study import Study

KERNEL_WORK, TORCH_STEPS = 2**31, 4000
"""A kernel does the first number of operations in about a second, and plain torch takes about as
long for the second number of steps. No finer run is begun than that."""
MOST_STEPS = 2**21
"""So many steps leave no room for an event of a millionth of the path."""
CURED = STEP_ERROR / 4
"""The step that is advised has this error, since the estimate and its noise will change with it."""
ORDERS = (1, 4)
"""RK4's error falls with the first power of the step across a jump, and with the fourth at best."""


def check_numerics(study: Study, run: SavedCalibration) -> None:
    model, record = study.problem.model.dynamics, run.heat.record
    if not model or model.draws_itself or not run.rmse[run.best].isfinite():
        return
    values, found = record.physical[run.best], {"dt": np.array(model.schedule.dt)}
    if model.schedule.path:
        found |= _refined(study, run, model, values)
    if many_failed(record) or not np.linalg.norm(found.get("change", 0)) <= STEP_ERROR:
        found["decay"] = np.array(model.fastest_decay(values))
    if model.takes_time:
        end = model.schedule.between(model.schedule.steps, model.schedule.steps).start
        last_place = max(model.epsilon, torch.finfo(model.dtype).eps)
        found["tick"] = np.array(last_place * max(abs(model.schedule.start), abs(end)))
    study.folder.write(HALF_STEP, found)


@torch.no_grad()
def _refined(study: Study, run: SavedCalibration, model: OdeModel, values: Tensor) -> Arrays:
    """The whitened changes of a path in float64 and at finer steps, and a step that would do."""
    errors = study.problem.errors
    draws = model.starting(model.initial_state.mean[None], seeds.generator("half step"))

    def departures(own: OdeModel, dtype: torch.dtype = torch.float64) -> Tensor:
        return errors.departures(own.run(values[None].to(dtype), draws)[0].double())

    def change(start: Tensor, end: Tensor) -> Tensor:
        return run.weights * errors.noise.whiten((end - start).where(start.isfinite(), 0))

    def gap(start: Tensor, end: Tensor) -> float:
        return float(change(start, end).norm().nan_to_num(math.inf, math.inf))

    # The steps are compared in float64, so that rounding is not blamed on them.
    paths, finest = [departures(model)], model
    while finer := _next_step(finest, paths, gap):
        paths.append(departures(finest := finer))
    own = paths[0] if model.dtype == torch.float64 else departures(model, model.dtype)
    return {
        "rounding": change(own, paths[0]).numpy(),
        "change": change(paths[0], paths[-1]).numpy(),
        "cure": np.array(rounded_down(model.schedule.dt * _cure(paths, gap))),
    }


def _next_step(
    model: OdeModel, paths: list[Tensor], gap: Callable[[Tensor, Tensor], float]
) -> OdeModel | None:
    """A tendency that knows the time may have an event between any two steps that agree."""
    steps, settled = 2 * model.schedule.steps, len(paths) > 1 and gap(*paths[-2:]) < CURED / 2
    work = model.size + len(model.system.typical)
    affordable = steps <= (
        min(MOST_STEPS, KERNEL_WORK // (64 * work)) if model.fused else TORCH_STEPS
    )
    # A second halving shows how fast the error falls.
    needed = len(paths) == 1 or (len(paths) == 2 and gap(*paths) > STEP_ERROR)
    wanted = needed or (affordable and (model.takes_time or not settled))
    return model.at_half_step() if wanted else None


def _cure(paths: list[Tensor], gap: Callable[[Tensor, Tensor], float]) -> float:
    """The share of the step from which on all finer ones agree, or are expected to."""
    gaps = [gap(*pair) for pair in pairwise(paths)]
    if gaps and gaps[-1] > CURED / 2:
        ratio = gaps[-2] / gaps[-1] if len(gaps) > 1 and math.isfinite(sum(gaps[-2:])) else 1
        order = float(np.clip(math.log2(max(ratio, 1)), *ORDERS))
        return 0.5 ** len(gaps) * max(CURED / gaps[-1], 1e-3) ** (1 / order) / 2
    wrong = [index for index, path in enumerate(paths) if not gap(path, paths[-1]) < CURED]
    # Across a jump the error is partly luck, and so the step is halved once more.
    return 0.5 ** (max(wrong, default=0) + 2)
