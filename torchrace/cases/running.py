"""Fit one block of cases, and make the runs that it asks for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrace import seeds, trialwise
from torchrace.calibration.diagnosis.estimate import STEP_ERROR
from torchrace.calibration.flags import Flag
from torchrace.calibration.posterior.replicates import observed
from torchrace.calibration.residuals.laws import laws_of
from torchrace.cases import independent, joint
from torchrace.cases.block import Block, Request, Rules, Runs, answered
from torchrace.cases.data import CaseData, Cases, Sharing
from torchrace.cases.diagnosis import Neighbours, members
from torchrace.cases.errors import CaseErrors
from torchrace.cases.fits import CaseFits, Finished
from torchrace.cases.saved import without_fits
from torchrace.cases.schur import Point
from torchrace.cases.sharing import with_tails
from torchrace.methods import algebra
from torchrace.models.forms import Form
from torchrace.problem.problem import Problem


@dataclass
class Job:
    """A block with all that its fit needs. Its tensors are on one device."""

    problem: Problem
    rules: Rules
    sharing: Sharing
    data: CaseData
    first: int  # This is the number of its first case.
    rounds: int = 0

    @cached_property
    def columns(self) -> Tensor:
        return self.data.columns()

    def values(self, request: Request) -> Tensor:
        """`[run, n_u + k]`: the physical parameters, and the inputs of their cases."""
        physical = self.problem.prior.to_physical(request.u)
        inputs = self.columns.index_select(0, request.cases)[:, None].expand(
            -1, physical.shape[1], -1
        )
        return torch.cat([physical, inputs], -1).flatten(0, 1)

    def run(self, values: Tensor, stream: object) -> Tensor:
        """`[run, n_u + k]` -> `[run, n_d]`, with the randomness that `stream` names."""
        model, device = self.problem.model, values.device
        generator = seeds.generator(self.rules.plan.seed, self.first, stream, device=device)
        draws = model.draw(len(values), generator, device)
        return self.problem.run_at(values.to(self.rules.dtype), draws)

    def fit(self) -> Runs[Finished]:
        problem, data, sharing = self.problem, self.data, self.sharing
        errors = CaseErrors.of(problem.errors, data)
        causes = Flag.MISSING_INPUT.value * data.unpadded_gaps()
        causes = causes.where(errors.seen.any(1), Flag.NO_DATA.value)
        cases = torch.arange(len(data), device=causes.device)
        block = Block(self.rules, with_tails(problem.prior), errors, cases, 0 * cases)
        whole = without_fits(
            Cases(data, Form((len(data),)), sharing), len(problem.forms.groups), causes
        )
        if not len(rows := cases[causes == 0]):
            return whole
        block, neighbours = block.only(causes == 0), Neighbours.of(problem.forms, cases.device)
        if sharing.couples:
            finished = yield from joint.fitted(block, sharing, neighbours)
        else:
            finished = yield from independent.fitted(block, neighbours)
        fits = trialwise.placed(whole.fits, rows, finished.fits, len(data))
        lacking = (fits.flags == Flag.MODEL_FAILS.value) & ~algebra.finite_rows(self.columns)
        flags = fits.flags.masked_fill(lacking, Flag.MISSING_INPUT.value)
        return replace(finished, fits=replace(fits, flags=flags, runs=block.spent))

    def estimates(self, finished: Finished) -> Tensor:
        """The same as `values`, for each case's estimate."""
        local = finished.fits.estimate
        common = finished.common.estimate if finished.common else local[0, :0]
        white = Point(self.sharing, common, local, common[:0]).white
        u = with_tails(self.problem.prior).from_white(white)[:, None]
        return self.values(Request(torch.arange(len(u), device=u.device), u))

    def concluded(self, finished: Finished) -> Finished:
        """On the CPU, and with the checks that cost no run of the budget."""
        finished = replace(self._with_step_checked(finished), rounds=self.rounds)
        return trialwise.mapped(finished, Tensor.cpu)

    def _with_step_checked(self, finished: Finished) -> Finished:
        """Flag the paths that move at half the time step. These runs are not charged."""
        model, fits = self.problem.model.dynamics, finished.fits
        if not model or model.random or self.rules.told or not (finer := model.at_half_step()):
            return finished
        errors, values = CaseErrors.of(self.problem.errors, self.data), self.estimates(finished)
        halved = replace(self, problem=replace(self.problem, model=finer))
        paths = [job.run(values.nan_to_num(), "step") for job in (self, halved)]
        misfits = errors.misfits(torch.stack(paths, 1))
        levels = fits.levels.nan_to_num(1.0) @ members(errors).T
        changes = ((misfits[:, 1] - misfits[:, 0]) / levels).norm(dim=1).nan_to_num(math.inf)
        changes = changes.where(fits.rmse.isfinite(), 0)
        fits.flags |= Flag.COARSE_STEP.value * (changes > STEP_ERROR)
        if finished.common and changes.norm() > STEP_ERROR:
            finished.common.flags |= Flag.COARSE_STEP.value
        return finished

    def replicates(self, means: Tensor, fits: CaseFits, seed: int) -> Tensor:
        """`[count, case, n_d]` outputs with errors that grow and persist as the residuals do."""
        stated, generator = self.problem.errors, seeds.generator("replicates", seed, self.first)
        forms = self.problem.forms
        errors = CaseErrors.of(stated, self.data, with_missing=True)
        sd = errors.sd * (fits.levels.nan_to_num(1.0) @ members(errors).T)
        noise, fitted = sd * algebra.normal_like(means, generator), fits.outputs.double()
        residuals = stated.departures_from(self.data.observations, fitted) / sd
        groups = zip(forms.groups.values(), forms.slices().values(), stated.statements, strict=True)
        for form, span, said in groups:
            if not said.estimated or said.distribution not in ("gaussian", "lognormal"):
                continue
            signal = fitted[:, span].abs() * (said.distribution == "gaussian")
            growth, memory = laws_of(residuals[:, span], signal, form.lattice)
            sizes = growth(signal).where(growth.power > 0, 1) * sd[:, span]
            noise[..., span] = sizes * memory.draws(len(means), generator)
        return observed(stated, means, noise, sd, generator)


@torch.no_grad()
def fitted_at_once(job: Job) -> Finished:
    """With runs that are made as they are asked for, and are not kept."""

    def run(request: Request) -> Tensor:
        job.rounds += 1
        return job.run(job.values(request), job.rounds).unflatten(0, request.u.shape[:2])

    return job.concluded(answered(job.fit(), run))
