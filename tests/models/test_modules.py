"""Modules as people write them, against plain calls of the same modules."""

import copy
import logging
import os
import random
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUIET, X, Y, fit, randn, seeded, write
from torch import nn

import torchrace
from torchrace.errors import InputError, RunError
from torchrace.models.reach import reachable

GRID = torch.tensor(X, dtype=torch.float32)
DATA = {"observations": Y, "noise_sd": 0.05}
WIDE = torch.tensor(X)[:, None]  # float64


class Own(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.a, self.b = nn.Parameter(torch.tensor(0.3)), nn.Parameter(torch.tensor(0.4))
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self):
        return self.function(self)


def line(m):
    return m.a + m.b * GRID


def through(*layers):
    return Own(lambda m: m.net(GRID[:, None])[:, 0] + line(m), net=nn.Sequential(*layers))


def filled(m):
    out = torch.zeros(20)
    for k in range(20):
        out[k] = m.a + m.b * GRID[k]
    return out


def counting(m):
    m.calls += 1
    m.level += m.a
    return m.level + m.b * GRID * m.calls


def cached(m):
    m.cache = m.b * GRID if m.cache is None else m.cache
    return m.a + m.cache


def clamped(m):
    with torch.no_grad():
        m.b.clamp_(0, 0.5)
    return line(m)


def force(m):
    x = GRID.clone().requires_grad_()
    return torch.autograd.grad((m.a * x + m.b * x**2).sum(), x)[0]


def chaos(m):
    x = (GRID + 0.3 * m.a.sigmoid()) / 2
    for _ in range(60):
        x = (3.8 + m.b.sigmoid() / 9) * x * (1 - x)
    return x


def closing():
    module = Own(None)
    module.function = lambda _: module.a + module.b * GRID
    return module


def listed():
    module = Own(lambda m: m.both[0] + m.both[1] * GRID)
    module.both = [module.a, module.b]
    return module


def viewing():
    module = Own(lambda m: m.a + m.slope * GRID)
    module.slope = module.b[None]
    return module


def spectral(m):
    return torch.fft.irfft(m.modes * m.turn, 20) + line(m)


def tied():
    shared = nn.Linear(1, 1)
    return through(shared, nn.utils.parametrizations.weight_norm(nn.Linear(1, 1)), shared)


AT_ONCE = {
    "line": lambda: Own(line),
    "in place": lambda: Own(filled),
    "state": lambda: Own(counting, calls=0, level=torch.zeros(1)),
    "cache": lambda: Own(cached, cache=None),
    "batch norm": lambda: through(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)),
    "in eval mode": lambda: through(nn.BatchNorm1d(1), nn.Dropout(0.5)).eval(),
    "tied": tied,
    "old weight norm": lambda: through(nn.utils.weight_norm(nn.Linear(1, 1))),
    "script": lambda: through(torch.jit.script(nn.Linear(1, 1))),
    "complex": lambda: Own(
        spectral, modes=nn.Parameter(torch.ones(3, dtype=torch.cfloat)), turn=torch.tensor(1j)
    ),
    "closure": closing,
    "lock": lambda: Own(line, guard=threading.Lock(), xp=np),
    "double": lambda: Own(lambda m: m.net(WIDE)[:, 0] + line(m), net=nn.Linear(1, 1).double()),
    "tuple": lambda: Own(lambda m: line(m).split(10)),
    "clamp": lambda: Own(clamped),
    "chaos": lambda: Own(chaos),
}
IN_TURN = {
    "branch": lambda: Own(lambda m: line(m) if m.b > 0.4 else -line(m)),
    "numpy": lambda: Own(lambda m: m.a.item() + m.b.detach().numpy() * X),
    "recurrent": lambda: Own(lambda m: m.net(GRID[:, None])[0][:, 0] + line(m), net=nn.LSTM(1, 2)),
    "autograd": lambda: Own(force),
    "list": listed,
    "view": viewing,
    "spectral norm": lambda: through(nn.utils.parametrizations.spectral_norm(nn.Linear(1, 3))),
}


def problem_of(module, **keys):
    model = {"kind": "torch", "function": module, **keys}
    return torchrace.load_problem(model=model, prior={"sd": 0.3}, data=DATA)


def notices(caplog):
    return [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]


def plainly(make, values):
    torch.manual_seed(0)
    module, start = make(), 0
    for own in module.parameters():
        real = torch.view_as_real(own.data) if own.is_complex() else own.data
        real.copy_(values[start : (start := start + real.numel())].view(real.shape))
    outputs = module()
    return (
        torch.as_tensor(torch.cat(outputs) if isinstance(outputs, tuple) else outputs)
        .detach()
        .double()
    )


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("name", AT_ONCE | IN_TURN)
def test_every_member_gets_what_a_plain_call_gives(name, caplog):
    make = (AT_ONCE | IN_TURN)[name]
    torch.manual_seed(0)
    problem = problem_of(module := make())
    before = copy.deepcopy(module.state_dict())
    for seed in (0, 1):
        values = problem.prior.sample(5, seeded(seed))
        found, expected = problem.forward(values), torch.stack([plainly(make, v) for v in values])
        torch.testing.assert_close(found, expected, atol=1 if name == "chaos" else 1e-4, rtol=0)
    torch.testing.assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert [("member by member" in n, "\n" in n) for n in notices(caplog)] == [(True, False)] * (
        name in IN_TURN
    )


def test_a_module_keeps_its_precision_unless_its_constants_or_its_user_ask_for_more():
    def bits(m):
        return line(m) * 0 + torch.finfo(m.a.dtype).bits

    u = torch.ones(1, 2)
    assert problem_of(Own(bits)).forward(u)[0, 0] == 32
    assert problem_of(Own(bits).double()).forward(u)[0, 0] == 64
    assert problem_of(Own(bits), precision="float64").forward(u)[0, 0] == 64
    needy = Own(lambda m: m.net(WIDE)[:, 0], net=nn.Linear(1, 1))
    assert problem_of(needy).forward(torch.tensor([0, 0, 2, 1.0])) == pytest.approx(1 + 2 * X)


NOISES = {
    "torch": lambda m: torch.randn(20),
    "distribution": lambda m: torch.distributions.Normal(0 * line(m), 1).rsample(),
    "dropout": lambda m: nn.functional.dropout(torch.ones(20)) - 1,
    "poisson": lambda m: torch.poisson(torch.ones(20)) - 1,
    "numpy": lambda m: torch.tensor(np.random.normal(size=20)),
    "python": lambda m: torch.tensor([random.gauss(0, 1) for _ in X]),
    "own": lambda m: torch.randn(20, generator=m.source),
}


@pytest.mark.parametrize("name", NOISES)
def test_draws_are_fresh_for_each_member_and_follow_the_seed_however_the_batch_is_cut(name):
    def runs(seed, chunk=100):
        problem = problem_of(Own(lambda m: line(m) + NOISES[name](m), source=seeded()))
        problem.chunk = chunk
        return problem.forward(torch.zeros(100, 2), seeded(seed))

    outside = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    found = runs(0)
    assert (found.mean(), found.std(0).mean()) == pytest.approx((0, 1), abs=0.1)
    torch.testing.assert_close(found, runs(0, 7))
    assert not torch.equal(found, runs(1))
    assert torch.equal(outside[0], torch.get_rng_state())
    assert (outside[1] == np.random.get_state()[1]).all()
    assert outside[2] == random.getstate()


def factored(m):
    return torch.linalg.cholesky(m.a[None, None])[0] + line(m)


@pytest.mark.parametrize("first", [1, -1])
def test_one_members_exception_is_its_failure_alone(first):
    values = torch.tensor([[first, 1], [1, 1], [-1, 1], [4, 1.0]])
    batched = {
        "kind": "torch",
        "function": lambda u: torch.linalg.cholesky(u[:, :1, None])[:, 0] + GRID,
    }
    function = torchrace.load_problem(model=batched, prior={"mean": [0, 0], "sd": 1}, data=DATA)
    for problem in (problem_of(Own(factored)), function):
        assert problem.forward(values).isfinite().all(1).tolist() == [first > 0, True, False, True]


def test_an_error_in_the_module_is_reported_with_its_line():
    with pytest.raises(RunError, match=r"AttributeError: .*'c' \(.*test_modules.py, line \d+\)"):
        torchrace.calibrate(model=Own(lambda m: m.c), prior={"sd": 1}, data=DATA, out=False)


def test_state_outside_the_module_is_refused_only_if_it_matters():
    calls = []
    assert (
        problem_of(Own(lambda m: calls.append(0) or line(m))).forward(randn(3, 2)).isfinite().all()
    )
    with pytest.raises(InputError, match="changes `calls`"):
        problem_of(Own(lambda m: calls.append(0) or line(m) + len(calls))).forward(randn(3, 2))


def test_a_module_that_reaches_itself_from_outside_is_refused():
    class Outer(Own):
        def forward(self):
            return line(module)

    with pytest.raises(InputError, match="go through `self`"):
        problem_of(module := Outer(None))


def test_workers_give_what_one_process_does():
    def module():
        torch.manual_seed(0)
        net = nn.Sequential(tied().net, torch.jit.script(nn.Linear(1, 1)))
        return Own(lambda m: m.net(GRID[:, None])[:, 0] * m.a.item() + torch.randn(20), net=net)

    one, two = (problem_of(module(), workers=count) for count in (1, 2))
    values = one.prior.sample(4, seeded())
    torch.testing.assert_close(one.forward(values, seeded()), two.forward(values, seeded()))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system confines no job")
def test_workers_share_only_the_cores_that_a_queue_has_granted(monkeypatch):
    def threads(_):
        return [float(os.environ["OMP_NUM_THREADS"])]

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)))
    problem = torchrace.load_problem(
        model={"kind": "function", "function": threads, "workers": 2},
        prior={"mean": [0], "sd": 1},
        data={"observations": [0], "noise_sd": 1},
    )
    assert problem.forward([0.0]).tolist() == [3]


def test_workers_read_the_files_of_the_present_folder():
    def scaled(u):
        return float(Path("scale.txt").read_text()) * (u[0] + u[1] * X)

    for scale in (4, 1):
        os.chdir(write(f"site{scale}/scale.txt", str(scale)).parent)
        result = fit({"kind": "function", "function": scaled, "workers": 2}, out=False)
        assert scale * result.parameters["u"] == pytest.approx([1, 2], abs=0.1)


@pytest.mark.parametrize("method", ["auto", "lm", {"name": "lm", "jacobian": "finite-difference"}])
@pytest.mark.parametrize(
    "function", [line, lambda m: m.a.item() + (m.b * GRID[:, None] @ torch.ones(1))]
)
def test_differences_fit_float32(function, method):
    result = torchrace.calibrate(
        model=Own(function), prior={"sd": 30}, data=DATA, method=method, out=False
    )
    assert [result.parameters[name] for name in "ba"] == pytest.approx(
        np.polyfit(X, Y, 1), abs=2e-3
    )
    assert result.posterior.reliable


def test_lazy_layers_and_script_files_are_fitted():
    module = through(nn.LazyLinear(1))
    result = torchrace.calibrate(model=module, prior={"sd": 2}, data=DATA, report=QUIET)
    assert nn.parameter.is_lazy(module.net[0].weight)
    module.load_state_dict(result.state_dict)
    assert module().detach() == pytest.approx(Y, abs=0.15)
    torch.jit.script(nn.Linear(1, 1)).save("net.pt")
    forcing = {"parameterization": {"module": "net.pt"}, "prior": {"sd": 0.1}}
    problem = torchrace.load_problem(
        "l96_const", data={"truth": [0.1, 0], "noise_sd": 1}, **forcing
    )
    assert problem.true_profile == pytest.approx(8 + 0.6 * np.linspace(-5, 5, 40), abs=1e-4)


def test_a_prior_picks_bounds_and_fixes_a_modules_parameters():
    module = through(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))
    named = {"b": {"upper": 1.5}, "a": {"value": 0.5}}
    prior = {"sd": 2, "only": ["net.2.*"], "parameters": named}
    result = torchrace.calibrate(model=module, prior=prior, data=DATA, out=False)
    assert list(result.parameters) == ["a", "b", "net.2.weight", "net.2.bias"]
    assert (result.module.a, result.module.b < 1.5, result.rmse < 1.5) == (0.5, True, True)
    assert torch.equal(result.module.net[0].weight, module.net[0].weight)
    with pytest.raises(InputError, match=r"prior.only: the module has no parameter 'net.3.\*'"):
        torchrace.calibrate(model=module, prior=prior | {"only": ["net.3.*"]}, data=DATA)


@pytest.mark.parametrize("layer", [nn.Dropout(0.2), nn.BatchNorm1d(4), nn.GRUCell(4, 4)], ids=str)
def test_such_modules_race_as_a_lorenz_forcing(layer):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 4), layer, nn.Linear(4, 1))
    scores = [
        torchrace.race(
            model={"kind": "lorenz96", "size": 8, "dt": 0.02, "spinup": 1, "window": 4},
            parameterization={"module": network, "fit_steps": 20, "scale": 1},
            prior={"sd": 0.1},
            data={"truth": {"kind": "sine", "amplitude": 1}, "windows": 40},
            methods=[{"name": "etki", "ensemble_size": 6}, "lm"],
            race={"trials": 2, "max_iterations": 2, "targets": [1e-3]},
            out=False,
        ).estimates["etki"]
        for _ in range(2)
    ]
    assert np.isfinite(scores[0]).all()
    np.testing.assert_array_equal(*scores)


def test_a_cached_set_up_is_dropped_when_the_model_reads_something_else():
    write(
        "m.py",
        """
import torch
class Relax(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rest = torch.nn.Parameter(torch.zeros(1))
    def forward(self, x):
        return self.rest + float(open("offset.txt").read()) - x
""",
    )
    model = {
        "kind": "dynamics",
        "tendency": "m.py:Relax",
        "size": 1,
        "dt": 0.1,
        "spinup": 20,
        "window": 1,
        "statistics": "mean",
    }
    for offset in (4, 0, 4):
        write("offset.txt", str(offset))
        problem = torchrace.load_problem(
            model=model, prior={"sd": 1}, data={"truth": [1], "noise_sd": 1e-3}
        )
        assert problem.observations == pytest.approx(1 + offset, abs=0.01)


@pytest.mark.parametrize("name", ["torch", "numpy"])
def test_a_random_module_resumes_as_if_it_had_never_stopped(name):
    def run(iterations):
        limits = {
            "max_iterations": iterations,
            "method": "etki",
            "uncertainty": "none",
            "patience": 9,
        }
        return torchrace.calibrate(
            model=module, prior={"sd": 1}, data=DATA, calibrate=limits, report=QUIET
        )

    module = Own(lambda m: line(m) + NOISES[name](m) / 30)
    resumed = torchrace.resume(
        run(1).folder, settings={"model.function": module, "calibrate.max_iterations": 3}
    )
    assert resumed.parameters == run(3).parameters


@pytest.mark.parametrize(
    "jacobian",
    [
        torch.func.jacfwd,
        torch.func.jacrev,
        lambda f: lambda u: torch.autograd.functional.jacobian(f, u),
    ],
)
def test_a_problem_is_differentiable_from_its_first_call(jacobian):
    problem, draws = problem_of(Own(line)), torch.zeros(1, 1).long()
    found = jacobian(lambda u: problem.run(u[None], draws)[0])(problem.prior.mean)
    np.testing.assert_allclose(found, np.stack([X**0, X], 1), atol=1e-6)


def test_the_search_for_a_modules_state_stays_out_of_installed_packages():
    assert len(reachable(Own(lambda m: pytest.approx(line(m))))) < 200
