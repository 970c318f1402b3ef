import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CUSTOM, QUIET, Linear, rows
from scipy.optimize import least_squares

import torchrace


@pytest.mark.slow
def test_the_starter_project_recovers_its_parameters(cli):
    cli("new", "my project")
    assert "is not empty" in cli("new", "my project", status=2)
    printed = cli("calibrate", "my project/recipe.toml", "--out", "fit")
    found = {row["name"]: float(row["estimate"]) for row in rows("fit/parameters.csv")}
    assert found == pytest.approx({"amplitude": 2, "damping": 0.3, "frequency": 1.5}, rel=0.05)
    assert "auto converged" in printed
    assert "warning" not in printed
    assert list(Path("fit").glob("figures/*.png"))
    assert list(Path("fit").glob("tensorboard/*/events*"))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"target": 50}, "target"),
        ({"method": "teki", "target": 0, "budget": 40}, "budget"),
        ({"target": 0}, "stagnation"),
        ({"target": 0, "calibrate": {"max_iterations": 1}}, "max_iterations"),
        ({"method": "esmda"}, "completed"),
    ],
)
def test_a_calibration_says_why_it_stopped(options, reason):
    result = torchrace.calibrate(**Linear().tables(), **options)
    assert result.stopped == reason
    assert result.total_runs <= options.get("budget", np.inf)


def test_only_a_sampler_calls_its_spread_uncertainty():
    linear = Linear()
    sampled, optimised = (
        torchrace.calibrate(method={"name": name, "ensemble_size": 2000}, **linear.tables())
        for name in ("esmda", "etki")
    )
    assert (sampled.spread_is_uncertainty, optimised.spread_is_uncertainty) == (True, False)
    assert sampled.spread["u"] == pytest.approx(linear.posterior()[1].diag().sqrt(), rel=0.1)
    assert "uncertainty" in rows(sampled.folder / "parameters.csv")[0]
    assert "uncertainty" not in rows(optimised.folder / "parameters.csv")[0]


def test_restarts_run_as_one_batch_and_the_best_is_returned():
    linear, batches = Linear(), []
    tables = linear.tables() | {"calibrate": {"max_iterations": 1, "uncertainty": "none"}}
    tables["model"]["function"] = lambda u: batches.append(len(u)) or u @ linear.A.T
    result = torchrace.calibrate(method={"name": "teki", "ensemble_size": 3}, restarts=5, **tables)
    assert batches == [15, 5]
    estimates = torch.from_numpy(result.restarts["u"])
    misfits, white = (
        linear.misfits(estimates),
        torchrace.load_problem(**tables).prior.to_white(estimates),
    )
    best = (misfits.square().sum(1) + white.square().sum(1)).argmin()
    assert result.rmse == pytest.approx(misfits[best].square().mean().sqrt())


def test_a_calibration_that_goes_astray_returns_its_best_estimate():
    linear, calls = Linear(), []
    tables = linear.tables() | {"calibrate": {"max_iterations": 4, "uncertainty": "none"}}
    tables["model"]["function"] = lambda u, generator: (
        calls.append(1) or u @ linear.A.T + 50 * (len(calls) > 6)
    )
    result = torchrace.calibrate(method="etki", target=0, **tables)
    error = linear.misfits(torch.from_numpy(result.parameters["u"])).square().mean().sqrt()
    assert result.rmse == pytest.approx(error)
    assert result.rmse < 3


def test_the_model_never_sees_a_value_out_of_bounds():
    seen = []
    result = torchrace.calibrate(
        model={"kind": "function", "function": lambda p: seen.append(p["k"]) or [p["k"]]},
        prior={"parameters": {"k": {"mean": 0.7, "sd": 0.15, "lower": 0.01, "upper": 10}}},
        data={"observations": [-5.0], "noise_sd": 0.01},
        report=QUIET,
    )
    assert 0.01 <= min(seen) <= result.parameters["k"] < 0.05
    assert max(seen) <= 10


class Line(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        self.register_buffer("x", torch.linspace(0, 1, 9)[:, None])

    def forward(self):
        return self.layer(self.x)[:, 0]


def test_a_module_comes_back_as_a_state_dict():
    module = Line()
    y, untouched = 2 * module.x[:, 0] - 1, module().detach()
    result = torchrace.calibrate(
        model={"kind": "torch", "function": module},
        prior={"sd": 3.0},
        data={"observations": y, "noise_sd": 0.01},
        report=QUIET,
    )
    assert torch.equal(module(), untouched)
    module.load_state_dict(result.state_dict)
    torch.testing.assert_close(module(), y, rtol=0, atol=0.03)


def test_the_co2_fit_agrees_with_scipy():
    example = runpy.run_path(str(CUSTOM / "co2.py"))
    result, record = example["fit"](report=QUIET), example["RECORD"].to_numpy()
    present = np.isfinite(record)

    def residuals(x):
        named = dict(zip(example["PRIOR"], [*x[:3], x[3:5], x[5:]], strict=True))
        return (example["concentration"](named) - record)[present] / example["NOISE_SD"]

    best = least_squares(residuals, [270, 45, 0.02, 2, 1, 0, 3], x_scale="jac")
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert not present.all()
    assert (abs(np.hstack(list(result.parameters.values())) - best.x) < 0.5 * errors).all()


def test_bounded_lorenz63_is_fitted_in_fifteen_lines():
    script = CUSTOM / "bounded_l63.py"
    Path("l63.csv").write_bytes((CUSTOM / "l63.csv").read_bytes())
    result = runpy.run_path(str(script))["result"]
    assert len(script.read_text().splitlines()) <= 15
    assert result.parameters == pytest.approx({"rho": 28, "beta": 8 / 3}, rel=0.05)
