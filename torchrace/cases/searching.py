"""Take cases through the one loop: a method's search, and the steps that follow it.

The loop sees a problem whose outputs are each case's misfits, and whose observations are zeros.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.fit import Fit
from torchrace.calibration.record import FitRecord
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.base import Step
from torchrace.calibration.steps.sequence import Steps
from torchrace.calibration.stopping import CalibrationPolicy
from torchrace.cases.block import Block, Runs
from torchrace.cases.descent import Found
from torchrace.engine.active import ActiveTrials
from torchrace.engine.heat import HeatId
from torchrace.engine.loop import OUTAGE_BATCHES, Loop
from torchrace.methods import algebra
from torchrace.methods.auto import Auto
from torchrace.methods.base import Knowledge, Task
from torchrace.models.batched import ExternalModel
from torchrace.noise.errors import Errors
from torchrace.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class _CasesPolicy(CalibrationPolicy):
    def keeps(self, trials: ActiveTrials[FitRecord]) -> bool:
        return False

    def spends_freely(self, problem: Problem) -> bool:
        """Cases have descents of their own, and only hand their hard fits to this search."""
        return False

    def all_failed(self, trials: ActiveTrials[FitRecord]) -> None:
        """Such cases are flagged, since those of another block may well succeed."""


def unit_errors(block: Block) -> Errors:
    stated = block.errors.stated
    return Errors(0 * stated.observations, stated.noise, stated.groups)


def searched(block: Block, start: Tensor) -> Runs[Found]:
    """By the recipe's method. Where that takes differences, it begins at these points."""
    plan, errors = block.rules.plan, block.errors
    label, method, (members,) = entry = plan.entries[0]
    if isinstance(method, Auto):  # The cases fill a round, so none of them has to.
        method = replace(method, width=0)
        plan = replace(plan, entries=[entry._replace(method=method)])
    policy = {field.name: getattr(plan.policy, field.name) for field in fields(plan.policy)}
    policy |= {"overlaps": True, "batch_size": None}
    if policy["budget"] is not None:
        policy["budget"] = min(policy["budget"], int(block.room.min()) // plan.trials)
    problem = Problem(ExternalModel(), block.prior, unit_errors(block))
    identity = HeatId(label, members, 0, len(block))
    loop: Loop[FitRecord] = Loop(problem, replace(plan, policy=_CasesPolicy(**policy)), identity)
    if isinstance(method, Auto) and loop.state.secant:
        loop.state = method.start_at(start, problem.n_data)
    loop.end_trials()
    while not loop.heat.finished:
        points, part = loop.ask(), block.select(loop.owners())
        misfits = points.new_zeros(0, problem.n_data)
        if len(points):
            misfits = (yield from part.misfits(block.prior.to_white(points)[:, None]))[:, 0]
        # A run that lacks an output has failed, since the loop cannot know the case's gaps.
        misfits = _as_squares(part, misfits).where(algebra.finite_rows(misfits)[:, None], math.nan)
        loop.tell(points, misfits)

    record, parked = loop.heat.record, trialwise.moved(loop.heat.parked, start.device)
    assert record.converged is not None
    centre, no = block.prior.to_white(record.estimate), torch.zeros_like(record.converged)
    model = replace(block.blank(), centre=centre, misfit=record.outputs)
    known = method.knowledge(method.restore(parked)) or Knowledge(None, no, 0 * record.rmse, no)
    if not errors.gaussian:
        model.misfit = (yield from block.misfits(centre[:, None]))[:, 0]
        return Found(model, record.converged, no, known.scatter, known.noisy)
    if known.model and len(rows := known.measured.nonzero()[:, 0]):
        model = trialwise.placed(model, rows, trialwise.select(known.model, rows), len(block))
    return Found(model, record.converged, known.measured, known.scatter, known.noisy)


def _as_squares(block: Block, misfits: Tensor) -> Tensor:
    """Misfits whose squares are the likelihood. An estimated noise has no scale to bend by yet."""
    if block.errors.gaussian:
        return misfits
    likelihood, groups = block.errors.likelihood(misfits), block.errors.stated.groups
    bent = likelihood.bent(misfits)
    if groups is None:
        return bent
    return likelihood.beyond_limits(misfits).where(groups.members.sum(0) > 0, bent)


@dataclass(kw_only=True)
class _Listed(Steps):
    listed: list[Step[Any]]

    def steps(self, device: torch.device) -> dict[int, Step[Any]]:
        return dict(enumerate(self.listed))


def through_steps(block: Block, fit: Fit, listed: list[Step[Any]], setting: Setting) -> Runs[Fit]:
    tails, device = fit.estimate.new_zeros(0, len(block.prior.mean)), fit.estimate.device
    steps = _Listed(
        start=fit.changed(room=block.room.double()),
        setting=setting,
        tails=tails,
        seed=block.rules.plan.seed,
        listed=listed,
    )
    task, outages = Task(len(block), 0, fit.unknowns, setting.errors.count, device), 0 * fit.flags
    progress = steps.init(task, generator := seeds.generator("unused", device=device))
    while progress.points is not None:
        wanted = steps.wanted(progress)
        misfits = yield from block.misfits(progress.points, wanted)
        failed = wanted.any(1) & ~algebra.finite_rows(misfits).any(1)
        outages = (outages + 1) * failed
        # A case whose runs keep failing is given no more.
        progress.fit = progress.fit.changed(
            room=progress.fit.room.where(outages < OUTAGE_BATCHES, 0)
        )
        progress = steps.tell(progress, misfits, generator)
    return progress.fit
