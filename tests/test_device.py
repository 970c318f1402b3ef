"""Whole runs on another device: on a strict stand-in, and with `-m cuda` on a real GPU."""

import json
import random
import sys
from contextlib import nullcontext

import equations
import numpy as np
import pytest
import torch
from helpers import (
    QUIET,
    SMALL_RACE,
    X,
    Y,
    assert_finds_the_line,
    board_scalars,
    fit,
    line,
    randn,
    write,
)
from stand_in import StandIn, stand_in
from torch import nn

import torchrace
from torchrace import seeds, trialwise
from torchrace.engine import devices
from torchrace.engine.devices import device_for
from torchrace.engine.loop import Loop
from torchrace.engine.slices import iterate
from torchrace.kernels import dispatch
from torchrace.methods import algebra
from torchrace.methods.catalogue import METHODS
from torchrace.models.seeding import seeded
from torchrace.recipe.opening import drafted
from torchrace.study.study import draft_plan

DATA = {"observations": Y, "noise_sd": 0.05}


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.cuda)])
def device(request, caplog):
    with stand_in() if request.param == "stand-in" else nullcontext():
        yield "cuda"
    said = " ".join(record.getMessage() for record in caplog.get_records("call"))
    assert not [words for words in ("fails on cuda", "same device", "to numpy") if words in said], (
        said
    )


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: torch.cat([x[:1] * 2, torch.ones(3)]), "same device"),
        (lambda x: torch.ones(3)[x > 0], "same device"),
        (lambda x: torch.vmap(lambda a, b: a @ b)(x[None], torch.ones(1, 3)), "same device"),
        (lambda x: x.exp().numpy(), "to numpy"),
        (lambda x: np.asarray(x[1:]), "to numpy"),
        (lambda x: torch.randn(3, generator=torch.Generator(), device=x.device), "generator"),
        (lambda x: torch.randn(3, generator=torch.Generator(x.device)), "generator"),
        (lambda x: torch.Generator().set_state(torch.Generator(x.device).get_state()), "RNG state"),
    ],
)
def test_the_stand_in_catches_what_is_planted(fault, words):
    with stand_in(), pytest.raises((RuntimeError, TypeError), match=words):
        fault(torch.ones(3, device="cuda"))


def test_the_stand_in_counts_transfers():
    with stand_in():
        x, before = torch.ones(3).to("cuda") * torch.tensor(2.0), StandIn.transfers
        found = float(x.sum()), x.cpu().numpy().sum(), sum(x.tolist()), bool(x.any()), len(x[x > 0])
        assert (found, StandIn.transfers - before) == ((6, 6, 6, True, 3), 5)


def test_a_race_of_every_method_with_its_report_and_tensorboard(device, caplog):
    race = torchrace.race(
        write("r.toml", SMALL_RACE),
        methods=[*METHODS, {"name": "lm", "label": "differences", "jacobian": "finite-difference"}],
        race={"trials": 2, "max_iterations": 6, "verify": 1, "prune": True},
        report={"figures": True, "tensorboard": True, "landscapes": False},
        device=device,
    )
    reached = {score.method for score in race.scores if score.target == 1.6 and score.reached}
    assert "finite differences" not in caplog.text
    assert reached >= {"teki", "etki", "uki", "iekf"}
    assert "forcing" in board_scalars(next((race.folder / "tensorboard").glob("etki*")))[1]
    assert (race.folder / "figures" / "costs.png").exists()


def batched(u):
    return u[:, :1] + u[:, 1:] * u.new_tensor(X)


def noisy(u, generator):
    return batched(u) + 0.02 * seeds.normal((len(u), 20), generator, u.device)


def failing(u):
    return batched(u).where(u[:, :1] > -1, torch.nan)


BOUNDED = {"parameters": {"a": {"lower": 0, "upper": 3}, "b": {"mean": 1, "sd": 2, "lower": 0}}}
FITS = {
    "exact": {"model": batched, "restarts": 2},
    "noisy": {"model": noisy, "data": DATA | {"noise_sd": "estimate"}},
    "rounds": {"model": batched, "batch_size": 8},
    "noisy rounds": {"model": noisy, "batch_size": 20},
    "sampled": {"model": batched, "uncertainty": "sampled"},
    "smooth errors": {"model": batched, "data": DATA | {"model_error": "estimate"}},
    "heavy tails": {
        "model": batched,
        "data": DATA | {"noise_sd": "estimate", "distribution": "student"},
    },
    "limits": {
        "model": batched,
        "data": {"observations": [*Y[:-2], ">2.7", ">2.7"], "noise_sd": "estimate"},
    },
    "emulated": {"model": batched, "uncertainty": "emulated"},
    "failures": {"model": failing, "method": "etki"},
    "lm": {"model": batched, "method": "lm"},
    "members": {"model": line, "prior": BOUNDED, "kind": "function"},
}


@pytest.mark.parametrize("name", FITS)
def test_a_calibration_with_error_bars(name, device):
    options = dict(FITS[name])
    model = {"kind": options.pop("kind", "torch"), "function": options.pop("model")}
    result = fit(model, device=device, out=False, **options)
    assert_finds_the_line(result)
    assert result.posterior.sample(3)


class Curve(nn.Module):
    def __init__(self, ending=lambda y: y):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1))
        self.grid, self.ending = torch.tensor(X).float()[:, None], ending

    def forward(self):
        assert self.grid.device == self.network[0].weight.device
        return self.ending(self.network(self.grid)[:, 0])


@pytest.mark.parametrize(
    "ending",
    [lambda y: y, lambda y: y if y.sum() > -1e9 else -y, lambda y: y + 0.01 * torch.randn_like(y)],
    ids=["at once", "member by member", "random"],
)
def test_a_network_prior(ending, device):
    prior = {"networks": {"network": {"output_sd": 2, "length": 4, "directions": 4}}}
    result = torchrace.calibrate(
        model=Curve(ending), prior=prior, data=DATA, device=device, out=False
    )
    assert result.posterior.predict(lambda m: m(), 20).mean(0) == pytest.approx(1 + 2 * X, abs=0.1)


def test_a_module_that_lives_on_the_device_stays_there(device):
    module = Curve().to(device)
    module.grid = module.grid.to(device)
    prior = {"networks": {"network": {"output_sd": 2, "length": 4, "directions": 4}}}
    result = torchrace.calibrate(model=module, prior=prior, data=DATA, device=device, report=QUIET)
    assert result.module().is_cuda
    assert result.module().detach().cpu() == pytest.approx(1 + 2 * X, abs=0.1)


@pytest.mark.parametrize("name", equations.CASES)
def test_each_kind_of_dynamics_gives_what_the_cpu_does(name, device):
    case = equations.CASES[name]
    problem = case.problem(
        **({"times": [case.dt, 2.5 * case.dt]} if case.every else {"window": 4 * case.dt})
    )
    u, draws = (
        problem.prior.mean.repeat(3, 1),
        problem.model.draw(3, torch.Generator(), problem.device),
    )
    found = problem.to(device).run(u.to(device), draws.to(device))
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), problem.run(u, draws), atol=1e-3, rtol=1e-3)


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.rest, self.first, self.calls = (
            nn.Parameter(torch.ones(1)),
            nn.Parameter(torch.ones(1)),
            0,
        )

    def forward(self, x):
        self.calls += 1
        return self.rest - x


@pytest.mark.parametrize("method", ["auto", "lm"])
def test_a_path_of_a_module_with_a_state(method, device):
    result = torchrace.calibrate(
        model={
            "kind": "dynamics",
            "tendency": Remembering(),
            "size": 1,
            "dt": 0.25,
            "times": [0, 1],
        },
        initial_state={"from_module": "first"},
        prior={"sd": 2},
        data={"observations": [0, 2 * (1 - np.exp(-1))], "noise_sd": 0.01},
        method=method,
        device=device,
        out=False,
    )
    assert np.hstack(list(result.parameters.values())) == pytest.approx([2, 0], abs=0.01)


def test_a_run_begun_on_the_device_goes_on_on_the_cpu(device):
    first = fit(
        {"kind": "torch", "function": noisy}, device=device, calibrate={"max_iterations": 2}
    )
    more = {"model.function": noisy, "calibrate.max_iterations": 99}
    assert_finds_the_line(torchrace.resume(first.folder, settings=more, device="cpu"))


def waits():
    return StandIn.transfers + StandIn.uploads + StandIn.loops


@pytest.mark.parametrize(
    ("method", "most"), [("teki", 3), ("etki", 3), ("uki", 3), ("iekf", 3), ("auto", 13), ("lm", 5)]
)
def test_an_iterations_transfers_are_few_and_do_not_grow(method, most):
    def transfers(trials, members):
        entry = {"name": method} | (
            {} if method in ("uki", "auto", "lm") else {"ensemble_size": members}
        )
        rules = {"trials": trials, "targets": [1e-6]}
        draft = drafted(
            {
                "recipe": write("r.toml", SMALL_RACE),
                "settings": None,
                "methods": [entry],
                "race": rules,
            }
        )
        problem, plan = draft.finish().to("cuda"), draft_plan(draft, "race")
        loop, counts = Loop(problem, plan, plan.policy.heats(plan, problem)[0]), []
        for _ in range(3):
            counts.append(waits())
            iterate(loop)
        return waits() - counts[-1]

    with stand_in():
        few, many = transfers(2, 10), transfers(9, 40)
    assert 0 < few == many <= most


@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_a_driver_that_is_too_old_counts_as_no_gpu(name, monkeypatch):
    def refuse(_):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", refuse)
    manifest = json.loads((fit(line, device=name).folder / "manifest.json").read_text())
    assert (manifest["device"], manifest["hardware"]["gpus"]) == ("cpu", [])


def test_auto_takes_the_gpu_only_where_the_model_loses_no_kernel_by_it(monkeypatch):
    def no_compiler(*_):
        raise RuntimeError("Failed to find C compiler")

    ring, field = (
        equations.CASES[name].problem().model for name in ("stochastic_l96", "reaction_64x64")
    )
    members = torchrace.load_problem(model=line, prior=BOUNDED, data=DATA).model
    with stand_in():
        assert device_for(ring, "auto") == ("cuda", "") == device_for(field, "cuda")
        assert "too many for one block" in device_for(field, "auto")[1]
        assert device_for(members, "auto")[0] == "cpu"
        monkeypatch.setattr("stand_in.Kernel.__call__", no_compiler)
        assert "C compiler" in device_for(ring, "auto")[1]


def test_a_run_says_in_one_line_why_it_leaves_the_gpu_alone(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "triton", None)
    caplog.set_level("INFO", "torchrace")
    make_kernel = dispatch.make_kernel
    with stand_in(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "make_kernel", make_kernel)
        patch.setattr(devices, "SMALL_BATCH_BYTES", 0)
        race = torchrace.race(write("r.toml", SMALL_RACE), methods=["uki"], out=False)
    assert race._run.manifest["device"] == "cpu"
    (line_said,) = (r.getMessage() for r in caplog.records if "kernel" in r.getMessage())
    assert "using the CPU" in line_said
    assert "Triton is not installed" in line_said


def test_a_members_draws_do_not_depend_on_whether_cuda_has_been_initialised(monkeypatch):
    def draws():
        with seeded(5, [own := np.random.default_rng()]):
            return float(torch.rand(())), np.random.rand(), random.random(), own.random()

    before = draws()
    monkeypatch.setattr(torch.cuda, "default_generators", (torch.Generator(),))
    assert draws() == before


@pytest.mark.parametrize(("cases", "chosen"), [(1, "cpu"), (20_000, "cuda")])
def test_auto_leaves_a_small_job_on_the_cpu(cases, chosen, monkeypatch, caplog):
    def begun(draft, kind, out, device, progress):
        raise InterruptedError(device)

    monkeypatch.setattr("torchrace.api.started", begun)
    caplog.set_level("INFO", "torchrace")
    many = {"cases": {}, "data": DATA | {"observations": np.tile(Y, (cases, 1))}}
    tables = many if cases > 1 else {"data": DATA}
    with stand_in(), pytest.raises(InterruptedError, match=chosen):
        torchrace.calibrate(model={"kind": "torch", "function": batched}, prior=BOUNDED, **tables)
    assert ("too small to gain" in caplog.text) == (chosen == "cpu")


def test_a_transfer_keeps_every_type_and_layout():
    given = {
        "flags": torch.tensor([True, False, True]),
        "turned": torch.arange(6.0).double().view(2, 3).T,
        "nested": [torch.tensor(7), torch.empty(0, 3), torch.ones(1).expand(5)],
    }
    with stand_in():
        before = waits()
        there = trialwise.transferred(given, torch.device("cuda"))
        back = trialwise.transferred(there, torch.device("cpu"))
        assert (there["flags"].is_cuda, waits() - before) == (True, 2)
    torch.testing.assert_close(back, given, rtol=0, atol=0)
    assert back["turned"].stride() == given["turned"].stride()


class Tabulated(nn.Module):
    """It fails where its slope is large, by an index that is out of range."""

    def __init__(self, branches=False):
        super().__init__()
        self.slope, self.branches = nn.Parameter(torch.ones(1)), branches
        self.register_buffer("table", torch.arange(5.0))

    def forward(self, x=None):
        found = self.table.gather(0, self.slope.abs().long()) + self.table[self.slope.long()]
        return found if not self.branches or self.slope > 0 else -found


@pytest.mark.parametrize("branches", [False, True], ids=["at once", "member by member"])
def test_an_index_out_of_range_costs_one_member_and_not_the_device(branches, device):
    data = {"observations": [1.0], "noise_sd": 1}
    problem = torchrace.load_problem(model=Tabulated(branches), prior={"sd": 1}, data=data)
    found = problem.to(device).forward([[1.0], [9.0], [3.0]])
    assert found[:, 0].tolist() == pytest.approx([2, np.nan, 6], nan_ok=True)


class Growing(Tabulated):
    def forward(self, x):
        return self.slope * x * x + self.table[x.long()]


@pytest.mark.parametrize("kernel", [True, False])
def test_dynamics_that_blow_up_into_a_table_leave_the_device_usable(kernel, device, monkeypatch):
    problem = torchrace.load_problem(
        model={"kind": "dynamics", "tendency": Growing(), "size": 1, "dt": 0.1, "times": [3]},
        initial_state={"mean": 0.5, "sd": 0},
        prior={"sd": 1},
        data={"observations": [1.0], "noise_sd": 1},
    )
    expected = problem.forward(points := [[-1.0], [9.0]])
    if not kernel:
        monkeypatch.setattr(dispatch, "by_kernel", lambda *_: None)
    found = problem.to(device).forward(points).cpu()
    assert found.isfinite().flatten().tolist() == [True, False]
    assert found[0] == pytest.approx(expected[0], rel=1e-5)


@pytest.mark.parametrize("source", ["constant", "generator"])
def test_a_function_that_is_tied_to_the_cpu_runs_there(source, device, caplog):
    times = torch.tensor(X)

    def function(u, generator):
        noise = 1e-9 * torch.randn(len(u), 1, generator=generator) if source == "generator" else 0
        return u[:, :1] * (times if source == "constant" else times.to(u)) + u[:, 1:] + noise

    found, expected = (
        torchrace.calibrate(
            model={"kind": "torch", "function": function},
            prior={"mean": [0, 0], "sd": 3},
            data=DATA,
            device=name,
            out=False,
        )
        for name in (device, "cpu")
    )
    assert found.parameters["u"] == pytest.approx(expected.parameters["u"], abs=0.01)
    assert caplog.text.count("so it runs on cpu") == 1
    caplog.clear()


def test_many_small_matrices_are_diagonalised_in_pieces(device, monkeypatch):
    """In one piece, a GPU would need 130 GB for a real block of cases."""
    if torch.version.cuda is None:
        monkeypatch.setattr(algebra, "MOST_AT_ONCE", 7)
    factors = randn(250_000 if torch.version.cuda else 20, 3, 3).to(device)
    matrices = factors @ factors.mT
    values, vectors = algebra.eigh(matrices)
    assert (vectors * values[:, None] @ vectors.mT - matrices).abs().max() < 1e-12


def test_a_network_that_cases_share(device):
    """The tails of its prior are drawn on the CPU."""
    rng = np.random.default_rng(0)
    warmth = rng.uniform(-1, 1, (30, 1))

    class Learned(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
            self.register_buffer("warmth", torch.zeros(1))

        def forward(self):
            return self.net(self.warmth).expand(4)

    result = torchrace.calibrate(
        model=Learned(),
        prior={"networks": {"net": {"output_sd": 1}}},
        data={"observations": warmth**2 + rng.normal(0, 0.05, (30, 4)), "noise_sd": 0.05},
        cases={"inputs": {"warmth": warmth}},
        device=device,
        out=False,
    )
    assert np.median(result.cases.rmse) < 1.5
