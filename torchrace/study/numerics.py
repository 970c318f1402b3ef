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
from torchrace.calibration.diagnosis.estimate import STEP_ERROR, with_numerics_judged
from torchrace.calibration.evidence import Numerics
from torchrace.calibration.fit import Fit
from torchrace.calibration.flags import Flag
from torchrace.models.base import OdeModel
from torchrace.models.stiffness import rounded_down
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


def with_numerics_checked(study: Study, fit: Fit) -> Fit:
    model = study.problem.model.dynamics
    if not model or model.draws_itself or not fit.rmse.isfinite().all():
        return fit
    (values,), schedule = fit.parameters, model.schedule
    rounding = change = cure = decay = tick = 0.0
    if schedule.path:
        rounding, change, cure = _refined(study, model, values, fit.errors.levels[0])
    if fit.has(Flag.FAILED_RUNS).any() or not change <= STEP_ERROR:
        decay = model.fastest_decay(values)
    if model.takes_time:
        last_place = max(model.epsilon, torch.finfo(model.dtype).eps)
        tick = last_place * max(abs(schedule.start), abs(schedule.end))
    found = values.new_tensor([schedule.dt, rounding, change, cure, decay, tick])
    return with_numerics_judged(fit, Numerics(*found[:, None]))


@torch.no_grad()
def _refined(
    study: Study, model: OdeModel, values: Tensor, levels: Tensor
) -> tuple[float, float, float]:
    """The whitened changes of a path in float64 and at finer steps, and a step that would do.

    `levels` are the `[present]` sizes of the noise, over the nominal one.
    """
    errors = study.problem.errors
    draws = model.starting(model.initial_state.mean[None], seeds.generator("half step"))

    def departures(path: OdeModel, dtype: torch.dtype = torch.float64) -> Tensor:
        return errors.departures(path.run(values[None].to(dtype), draws)[0].double())

    def gap(start: Tensor, end: Tensor) -> float:
        change = errors.noise.whiten((end - start).where(start.isfinite(), 0)) / levels
        return float(change.norm().nan_to_num(math.inf, math.inf))

    # The steps are compared in float64, so that rounding is not blamed on them.
    paths, finest = [departures(model)], model
    while finer := _next_step(finest, paths, gap):
        paths.append(departures(finest := finer))
    rounded = paths[0] if model.dtype == torch.float64 else departures(model, model.dtype)
    cure = rounded_down(model.schedule.dt * _cure(paths, gap))
    return gap(rounded, paths[0]), gap(paths[0], paths[-1]), cure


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
