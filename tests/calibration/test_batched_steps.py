"""Many trials take the steps after the search together, each as it would alone."""

import math

import numpy as np
import pytest
import torch
from helpers import randn, seeded
from stand_in import StandIn, stand_in
from torch.overrides import TorchFunctionMode

import torchrace
from torchrace import trialwise
from torchrace.calibration.concluding import after_search, concluded
from torchrace.calibration.diagnosis.search import Searched
from torchrace.calibration.flags import Flag
from torchrace.calibration.record import FitRecord
from torchrace.calibration.setting import Setting
from torchrace.calibration.steps.sequence import Steps
from torchrace.calibration.steps.tails import tail_draws
from torchrace.engine.record import Status
from torchrace.methods.base import Task
from torchrace.methods.local import LocalModel

TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)
PRIOR, NOISE = {"mean": [2, 1, 0], "sd": [0.5, 0.2, 1]}, 0.02
BUDGET = 100
KINDS = ["sound", "outlier", "persistent", "growing", "failing", "stairs", "poor"]


def decay(u):
    return u[..., :1] * (-u[..., 1:2] * TIMES.to(u)).exp() + u[..., 2:]


class Ward:
    """One model, and data for each trial. Their kinds take turns, unless all are `sound`."""

    def __init__(self, trials, noise="estimate", sound=False, distinct=1000):
        data = {"observations": decay(torch.tensor(PRIOR["mean"]).double()), "noise_sd": noise}
        model = {"kind": "torch", "function": decay}
        self.problem = torchrace.load_problem(model=model, prior=PRIOR, data=data)
        places = torch.arange(trials) % distinct
        rows = torch.from_numpy(np.random.default_rng(0).normal(size=(trials, 33)))[places]
        self.truth, errors = self.problem.prior.from_white(rows[:, :3]), NOISE * rows[:, 3:]
        self.kinds = places % len(KINDS) * (not sound)
        errors[self.of("outlier"), 7] += 2
        errors[self.of("persistent")] = errors[self.of("persistent")].cumsum(1)
        errors[self.of("growing")] *= (3 * TIMES.flip(0) / 2).exp() / 50
        self.observations = decay(self.truth) + errors

    def of(self, kind):
        return self.kinds == KINDS.index(kind)

    def outputs(self, u):
        """`[trial, point, 3]` -> outputs that miss the shared data as the trial's miss its own."""
        stairs, failing = (
            self.of(kind).to(u.device)[:, None, None] for kind in ("stairs", "failing")
        )
        outputs = decay((u - 0.7 * (u % 0.004)).where(stairs, u))
        outputs = outputs.where(~failing, math.nan)
        return outputs + (self.problem.observations - self.observations).to(u)[:, None]

    def best_fits(self):
        """By plain Gauss-Newton steps, in place of a search."""
        prior, u = self.problem.prior, self.truth
        for _ in range(8):
            jacobian = torch.vmap(torch.func.jacfwd(decay))(u) * prior.sd / NOISE
            model = LocalModel(prior.to_white(u), (decay(u) - self.observations) / NOISE, jacobian)
            u = prior.from_white(model.gauss_newton().mean)
        return u

    def fitted(self, device="cpu", counter=None):
        """The concluded fits. Only the work after the search is done within the `counter`."""
        u, cpu = self.best_fits(), self.problem
        record = FitRecord.begin(cpu, 1, u)
        outputs = decay(u) + cpu.observations - self.observations
        record.observe(cpu, rows := torch.arange(len(u)), u, outputs)
        record.status[:], record.converged = Status.STALLED, rows >= 0
        setting = Setting.of(cpu.prior, cpu.errors, cpu.forms)
        start = after_search(setting, record, rows)
        start.room = start.room.clamp_max(BUDGET).masked_fill(self.of("poor"), 9)
        steps = Steps(start=start, setting=setting, tails=tail_draws(cpu.prior))
        problem, searched = (
            cpu.to(device),
            Searched(trialwise.moved(record, device), {}, "auto", False, False),
        )
        with counter or Calls():
            state = steps.init(Task(len(u), 0, 3, 30, problem.device), seeded())
            while not steps.signals(state).completed.all():
                outputs = self.outputs(problem.prior.from_white(steps.ask(state)))
                outputs = outputs.where(steps.wanted(state)[..., None], math.nan)
                state = steps.tell(state, problem.misfit(outputs), seeded())
            there = steps.steps(problem.device)[0].setting
            return concluded(there, state.fit, searched, None, state.fit.outputs)


class Calls(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("noise", [NOISE, pytest.param("estimate", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_calls_of_torch_and_the_transfers_hardly_grow_with_the_trials(noise):
    def counts(trials):
        with stand_in():
            before = StandIn.transfers
            fit = Ward(trials, noise, distinct=250).fitted("cuda", calls := Calls())
            assert fit.flags.is_cuda
            return calls.count, StandIn.transfers - before

    # Both have the same data sets, since a rare one may take a path or an iteration more.
    few, many = counts(250), counts(1000)
    assert many[0] < 1.2 * few[0]
    assert many[1] < 1.2 * few[1]


@pytest.mark.parametrize("noise", [NOISE, pytest.param("estimate", marks=pytest.mark.slow)])
def test_no_trials_result_depends_on_anothers_data(noise):
    mixed, other = Ward(1000, noise), Ward(1000, noise)
    watched = torch.arange(1000) % 11 < 2
    other.kinds = other.kinds.where(watched, other.kinds.roll(3))
    other.observations[~watched] += 0.1 * randn(1000, 30)[~watched]
    other.observations[2:5] = torch.tensor([math.nan, 1e30, 0])[:, None]
    other.best_fits = lambda: mixed.best_fits()
    ours, theirs = (trialwise.select(ward.fitted(), watched) for ward in (mixed, other))
    assert ours.flags.equal(theirs.flags)
    assert ours.room.equal(theirs.room)
    # Rounding depends on the size of a batch, and differences on stairs magnify it.
    ours, theirs = (trialwise.select(fit, ours.measured) for fit in (ours, theirs))
    assert ours.spread.squared_length((ours.estimate - theirs.estimate)[:, None]).max() < 0.01**2
    torch.testing.assert_close(ours.errors.sd, theirs.errors.sd, rtol=1e-3, atol=0)
    torch.testing.assert_close(ours.spread.widths(), theirs.spread.widths(), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_each_kind_of_trial_gets_its_treatment():
    ward = Ward(210)
    fit = ward.fitted()

    def share(kind, values):
        return float(values[ward.of(kind)].double().mean())

    assert share("sound", fit.reliable) > 0.85
    assert share("outlier", fit.has(Flag.OUTLIER)) == 1
    assert share("persistent", fit.errors.correlated) > 0.7
    assert share("growing", fit.errors.size_ratio[:, 0] > 1) > 0.9
    assert share("failing", fit.reliable) == 0
    assert share("poor", fit.has(Flag.UNCHECKED) & fit.cut_short) == 1
    assert (fit.room >= 0).all()


def test_a_thousand_intervals_hold_and_have_the_exact_widths():
    ward = Ward(1000, NOISE, sound=True)
    fit, prior = ward.fitted(), ward.problem.prior
    sd = prior.colour(fit.spread.root).norm(dim=1)
    jacobian = torch.vmap(torch.func.jacfwd(decay))(fit.parameters) / NOISE
    exact = (jacobian.mT @ jacobian + (prior.sd**-2).diag()).inverse().diagonal(0, 1, 2).sqrt()
    torch.testing.assert_close(sd, exact, rtol=0.01, atol=0)
    assert 0.935 < ((fit.parameters - ward.truth).abs() < 1.96 * sd).double().mean() < 0.965
    assert fit.reliable.double().mean() > 0.95
