"""Dynamics as people write them, against SciPy and closed forms."""

import math

import equations
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import QUIET, randn, seeded, write
from scipy.integrate import solve_ivp
from torch import nn

import torchrace
from torchrace.errors import InputError, RunError

TIMES = [2.71, 0.0, 0.33, 1.0, 1.0]
TABLE = torch.tensor([0.0, 2.0, -1.0, 3.0, 1.0])


class Timed(nn.Module):
    def __init__(self, function, rate=(1.0, 2.0), **parts):
        super().__init__()
        self.rate, self.function = nn.Parameter(torch.tensor(rate)), function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, t, x):
        return self.function(self, t, x)


class Reversed(Timed):
    def forward(self, x, t):
        return self.function(self, t, x)


def problem_of(outputs, state=None, **model):
    return torchrace.load_problem(
        model={"kind": "dynamics", "size": 2, "dt": 0.01} | model,
        initial_state=state or {"mean": 1, "sd": 0},
        prior={"sd": 0.1},
        data={"observations": np.zeros(outputs), "noise_sd": 1},
    )


def seasons(m, t, x):
    return m.rate * torch.sin(3 * t) - x


def from_table(m, t, x):
    left = torch.searchsorted(torch.arange(5.0), t.reshape(1), right=True)[0] - 1
    return m.rate * torch.lerp(TABLE[left], TABLE[left + 1], t - left) - x


def counted(m, t, x):
    m.evaluations += 1
    return seasons(m, t, x)


def noted(m, t, x):
    m.last = x
    return seasons(m, t, x)


def reused(m, t, x):
    return m.out.copy_(seasons(m, t, x))


def by_autograd(m, t, x):
    x.requires_grad_()
    return m.rate * torch.sin(3 * t) - torch.autograd.grad(x.square().sum() / 2, x)[0]


FORCED = {
    "seasons": (Timed(seasons), True),
    "time last": (Reversed(seasons), True),
    "batch first": (Timed(lambda m, t, y: m.rate * torch.sin(3 * t[:, None]) - y[:, :]), True),
    "table": (Timed(from_table), True),
    "note": (Timed(noted), True),
    "autograd": (Timed(by_autograd), True),
    "counter": (Timed(counted, evaluations=0), False),
    "math": (Timed(lambda m, t, x: m.rate * math.sin(3 * t) - x), False),
    "numpy": (
        Timed(lambda m, t, x: m.rate * np.sin(3 * t.item()) - torch.tensor(x.numpy())),
        False,
    ),
    "buffer": (Timed(reused, out=torch.zeros(2)), True),
}


@pytest.mark.parametrize("name", FORCED)
def test_a_forced_path_agrees_with_scipy(name, caplog):
    module, fused = FORCED[name]
    problem, rates = problem_of((5, 2), tendency=module, times=TIMES), 1 + randn(3, 2)
    forcing = (
        (lambda t: np.interp(t, range(5), TABLE)) if name == "table" else (lambda t: np.sin(3 * t))
    )
    for rate, found in zip(rates.numpy(), problem.forward(rates), strict=True):
        options = {"dense_output": True, "rtol": 1e-9, "atol": 1e-9, "args": (rate,)}
        exact = solve_ivp(lambda t, x, rate: rate * forcing(t) - x, (0, 3), [1, 1], **options).sol
        np.testing.assert_allclose(found, exact(TIMES).T.ravel(), atol=2e-4)
    assert (problem.model.fused, "no fused kernel" in caplog.text) == (fused, not fused)
    assert not problem.model.random


def own_clock(m, t, x):
    m.clock += 0.01 / 4
    return m.rate * (m.clock > 1) - x


def latch(m, t, x):
    m.on |= x > 1.5
    return m.rate * 2 - x - 3 * m.on


@pytest.mark.parametrize(
    "module", [Timed(own_clock, clock=0.0), Timed(latch, on=torch.zeros(2, dtype=torch.bool))]
)
def test_a_tendency_with_a_memory_starts_afresh_in_every_run(module):
    problem = problem_of(2, tendency=module, times=[3.0])
    found = [problem.forward(problem.prior.mean.expand(2, -1)) for _ in range(2)]
    x = torch.ones(2)
    for _ in range(300):
        a = module(0, x)
        b = module(0, x + 0.005 * a)
        c = module(0, x + 0.005 * b)
        x = x + 0.01 / 6 * (a + 2 * b + 2 * c + module(0, x + 0.01 * c))
    torch.testing.assert_close(
        torch.cat(found), x.detach().double().expand(4, 2), atol=1e-4, rtol=0
    )


def test_a_global_that_a_tendency_changes_is_refused():
    clock = [0.0]

    def ramp(m, t, x):
        clock[0] += 0.01
        return m.rate * clock[0] - x

    with pytest.raises(InputError, match=r"changes `clock\[0\]`"):
        problem_of(2, tendency=Timed(ramp), times=[1.0]).forward(torch.ones(2, 2))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_random_step_has_its_variance_and_no_member_depends_on_the_batch(compiled):
    walk = Timed(lambda m, t, x: 0.8 * x + m.rate * torch.randn_like(x))
    problem = problem_of(4, step=walk, dt=1, spinup=30, window=300, compile=compiled)
    found = problem.forward(problem.prior.mean.expand(200, -1), seeded())
    assert found.mean(0) == pytest.approx([0, 0, 1 / 0.6, 2 / 0.6], rel=0.03, abs=0.1)
    assert found[:, 0].std() == pytest.approx(5 / 300**0.5, rel=0.15)
    assert found.T.corrcoef()[0, 1].abs() < 0.2
    problem.chunk = 77
    torch.testing.assert_close(problem.forward(problem.prior.mean.expand(200, -1), seeded()), found)


def test_a_step_is_interpolated_between_its_own_times():
    problem = problem_of(
        6, step=Timed(lambda m, t, x: x * m.rate + t), dt=1, start=5, times=[7, 5.5, 6]
    )
    assert problem.forward(problem.prior.mean).tolist() == [12, 20, 3.5, 4, 6, 7]


def spectral(m, t, u):
    k = torch.fft.fftfreq(4)[:, None] ** 2 + torch.fft.rfftfreq(6) ** 2
    smooth = torch.fft.irfft2(-k * torch.fft.rfft2(u), u.shape)
    padded = F.pad(u[None], (1, 1, 1, 1), "circular")
    return m.rate[0] * smooth + m.net(padded)[0].tanh() - u.roll((1, -2), (0, 1)) * m.rate[1]


def test_a_field_has_a_kernel_with_tangents_and_observations_of_its_shape():
    keys = {
        "tendency": Timed(spectral, net=nn.Conv2d(1, 1, 3)),
        "size": [4, 6],
        "times": [0.05, 0.1],
    }
    state = {"mean": randn(4, 6)}
    fast, plain = (problem_of((2, 4, 6), state, compile=c, **keys) for c in (True, False))
    u, direction = fast.prior.sample(2, seeded()), randn(2, 12)
    draws = fast.model.draw(2, seeded(), fast.device)
    found, expected = (
        torch.func.jvp(lambda at, p=p: p.run(at, draws, torch.float64), (u,), (direction,))
        for p in (fast, plain)
    )
    torch.testing.assert_close(found, expected)
    assert all(c.kernel and c.has_tangents for c in fast.model.system.choices.values())
    with pytest.raises(InputError, match=r"shape \[2, 4, 6\], time first, got \[4, 6, 2\]"):
        problem_of((4, 6, 2), state, **keys)


def test_a_path_from_the_modules_own_start_is_fitted_to_a_files_columns_and_resumes():
    times = np.array([1990, 1990.4, 1991.1, 1993])
    rows = (f"{t},{3 * np.exp(1990 - t)},{5 * np.exp(2 * (1990 - t))}" for t in times)
    write("d.csv", "\n".join(["year,slow,fast", *rows]))
    module = Timed(
        lambda m, t, x: -m.rate * x, (1.3, 1.3), first=nn.Parameter(torch.full((2,), 4.0))
    )
    model = {"kind": "dynamics", "tendency": module, "size": 2, "dt": 0.05, "start": 1990}
    groups = {
        k: {"observations": {"file": "d.csv", "name": k}, "noise_sd": 0.01}
        for k in ("slow", "fast")
    }
    first = torchrace.calibrate(
        model=model | {"times": {"file": "d.csv", "name": "year"}},
        initial_state={"from_module": "first"},
        prior={"sd": 1},
        data={"groups": groups},
        budget=10,
        report=QUIET,
    )
    write("d.csv", "").unlink()
    result = torchrace.resume(
        first.folder, settings={"model.tendency": module, "calibrate.budget": 99}
    )
    assert np.hstack(list(result.parameters.values())) == pytest.approx([1, 2, 3, 5], abs=0.01)
    assert result.posterior.reliable


def test_observables_by_name_meet_their_groups_in_any_order():
    module = Timed(lambda m, t, x: m.rate - x, head=nn.Linear(2, 1))
    problem = torchrace.load_problem(
        model={"kind": "dynamics", "tendency": module, "size": 2, "dt": 0.1, "times": [20, 30]}
        | {"observables": lambda t, x: {"state": x, "time": t + 0 * module.head(x)}},
        initial_state={"mean": 0},
        prior={"sd": 1},
        data={
            "groups": {
                k: {"observations": [0] * n, "noise_sd": 1} for k, n in [("time", 2), ("state", 4)]
            }
        },
    )
    assert problem.forward(problem.prior.mean) == pytest.approx([20, 30, 1, 2, 1, 2], abs=1e-4)


def oscillator(dt):
    times = np.arange(1.0, 9)
    module = Timed(lambda m, t, x: m.rate * x.flip(0) * torch.tensor([1, -1]), (2.0,))
    return torchrace.calibrate(
        model={"kind": "dynamics", "tendency": module, "size": 2, "dt": dt, "times": times},
        initial_state={"mean": [0, 1]},
        prior={"sd": 0.1},
        data={
            "observations": np.stack([np.sin(2 * times), np.cos(2 * times)], 1),
            "noise_sd": 0.02,
        },
        out=False,
    )


def test_a_coarse_step_is_noticed_and_the_advice_mends_it():
    coarse = oscillator(0.34)
    assert ("coarse_step" in coarse.flags, coarse.posterior.reliable) == (True, False)
    assert oscillator(float(coarse.warnings[0].split()[-1][:-1])).flags == []


def test_blow_ups_name_dt():
    stiff = {"kind": "dynamics", "tendency": Timed(lambda m, t, x: -1e3 * m.rate * x), "size": 2}
    with pytest.raises(RunError, match="model.dt"):
        torchrace.calibrate(
            model=stiff | {"dt": 0.1, "times": [9]},
            initial_state={"mean": 1},
            prior={"sd": 0.1},
            data={"observations": [0, 0], "noise_sd": 1},
            out=False,
        )


def test_lm_passes_a_threshold():
    spill = Timed(lambda m, t, x: m.rate - x - torch.relu(x - 8) ** 1.5, (5.0,))
    result = torchrace.calibrate(
        model={"kind": "dynamics", "tendency": spill, "size": 1, "dt": 0.1, "times": [20]},
        initial_state={"mean": 0},
        prior={"sd": 2},
        data={"observations": [6], "noise_sd": 0.01},
        method="lm",
        out=False,
    )
    assert result.parameters["rate"] == pytest.approx(6, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"times": [1], "window": 1}, "window does not apply beside times"),
        ({"times": [-1]}, "model.times: -1 lies before"),
        ({}, "expected spinup and window; or times"),
        ({"times": [1], "step": Timed(seasons)}, "either a tendency or a step"),
        ({"times": [1], "size": [2, 0]}, "model.size: expected a positive"),
        ({"times": [1], "size": 3}, r"a trial step failed \(.*test_dynamics.py, line"),
    ],
)
def test_bad_tables_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        problem_of(2, tendency=Timed(seasons), **keys)


@pytest.mark.parametrize("name", equations.CASES)
def test_the_benchmarks_equations_agree_with_independent_solvers(name):
    assert equations.CASES[name].error() < 5e-3


def test_the_shipped_outbreak_is_fitted():
    result = torchrace.calibrate("custom/influenza", uncertainty="linear", out=False)
    assert (result.converged, result.noise_sd < 20) == (True, True)
