"""Go on with restarts that had ended, once the reason for their end is gone."""

import torch

from torchrace.calibration.record import FitRecord
from torchrace.engine.heat import Heat
from torchrace.engine.loop import Loop
from torchrace.engine.plan import Plan
from torchrace.engine.record import Status
from torchrace.problem.problem import Problem


def revived(
    problem: Problem, plan: Plan, heat: Heat[FitRecord], reasons: set[Status]
) -> Heat[FitRecord] | None:
    """The heat with every restart back in it that ended for one of `reasons`, and may go on."""
    heat, device = heat.copy_to(torch.device("cpu")), problem.device
    record = heat.record
    ended = torch.isin(record.status[:, 0], torch.tensor(list(reasons), dtype=torch.int64))
    ended &= ~(record.rmse < plan.policy.targets[0])
    if record.health:  # A failed update would fail again, but a model may have been mended.
        ended &= (record.status[:, 0] != Status.DIVERGED) | (record.health.outages > 0)
        record.health.outages[ended] = 0
    if not len(rows := ended.nonzero()[:, 0]):
        return None
    before = len(heat.active)
    heat.take_back(rows)
    record.status[rows], record.finished[rows] = Status.RUNNING, 0
    record.runs[rows] = record.runs[rows].maximum(record.total_runs[rows, 0] - record.checks[rows])
    loop = Loop(problem.to(device), plan, heat)
    loop.end_trials()
    return loop.snapshot() if len(loop.heat.active) > before else None
