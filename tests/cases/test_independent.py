"""Cases that are each fitted by themselves."""

import tomllib

import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from stand_in import stand_in
from wards import LINE, LINES, NAMES, PRIOR, X, assert_alike, decay, fit, held, table, ward

import torchrace


@given(st.integers(1, 40), st.integers(1, 9), st.integers(0, 99))
@settings(max_examples=12)
def test_linear_cases_with_gaps_have_their_exact_posteriors(count, size, seed):
    rng = np.random.default_rng(seed)
    x, sd = rng.normal(size=(count, size)), rng.uniform(0.1, 1, (count, size))
    y = 1 + x + sd * rng.normal(size=x.shape)
    y[:, 1:][rng.random((count, size - 1)) < 0.3] = np.nan
    result = fit(y, x, LINES, LINE, {"noise_sd": sd})
    design = np.stack([x**0, x], -1) * (np.isfinite(y) / sd)[..., None]
    covariance = np.linalg.inv(design.mT @ design + np.diag([1 / 4, 1 / 9]))
    mean = covariance @ (design.mT @ np.nan_to_num(y / sd)[..., None] + [[0], [1 / 9]])
    assert table(result.posterior.mean, "ab") == pytest.approx(mean[..., 0], abs=1e-5)
    assert table(result.posterior.sd, "ab") ** 2 == pytest.approx(
        covariance.diagonal(0, 1, 2), 1e-5
    )


def noisy(kind, exact, rng):
    """Observations, and how they are described."""
    normal = rng.normal(size=exact.shape)
    if kind == "persistent":
        for step in range(1, normal.shape[1]):
            normal[:, step] = 0.6 * normal[:, step - 1] + 0.8 * normal[:, step]
    y, estimate = exact + 0.05 * normal, {"noise_sd": "estimate"}
    tailed, hidden = exact + 0.05 * rng.standard_t(4, exact.shape), np.where(y < 0.2, np.nan, y)
    return {
        "given": (y, {}),
        "estimated": (y, estimate),
        "persistent": (y, estimate),
        "growing": (exact + (0.01 + 0.08 * exact) * normal, estimate),
        "model error": (y, {"noise_sd": 0.02, "model_error": "estimate"}),
        "student": (tailed, {"distribution": "student"}),
        "student, estimated": (tailed, estimate | {"distribution": "student"}),
        "lognormal": (exact * np.exp(0.05 * normal), {"distribution": "lognormal"}),
        "limits": (hidden, {"upper": 0.2}),
        "limits, estimated": (hidden, estimate | {"upper": 0.2}),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "least"),
    [
        *((kind, 0.93) for kind in ("given", "estimated", "model error", "lognormal", "limits")),
        *((kind, 0.92) for kind in ("student", "student, estimated", "limits, estimated")),
        ("growing", 0.9),
        ("persistent", 0.85),  # Twenty values often hide it; taken as independent, 0.72 hold.
    ],
)
def test_intervals_hold_under_each_kind_of_error(kind, least):
    truth, x, exact = ward(800, noise=0)
    y, data = noisy(kind, exact, np.random.default_rng(1))
    result = fit(y, x, data=data)
    assert least < held(result, truth) < 0.975
    assert result.cases.reliable.mean() > 0.93


def test_counts_hold_with_or_without_scatter_beyond_poissons():
    truth, x, exact = ward(800, noise=0)
    rng = np.random.default_rng(2)

    def counts(p, x):
        return 30 * p["height"][:, None] * torch.exp(-p["rate"][:, None] * x)

    model, plain = (
        {"kind": "torch", "function": counts},
        {"distribution": "poisson", "noise_sd": None},
    )
    assert 0.93 < held(fit(rng.poisson(30 * exact), x, model, data=plain), truth) < 0.97
    scattered = 3 * rng.poisson(10 * exact)
    assert held(fit(scattered, x, model, data=plain | {"noise_sd": "estimate"}), truth) > 0.9


@pytest.mark.parametrize("data", [{}, {"noise_sd": "estimate"}])
def test_a_case_agrees_with_its_fit_alone(data):
    _, _, y = ward(3)
    together = fit(y, data=data)
    for case in range(3):
        given = {"observations": y[case], "noise_sd": 0.05} | data
        alone = torchrace.calibrate(model=decay, prior=PRIOR, data=given, out=False)
        sd = table(alone.posterior.sd)
        assert (np.abs(table(together.parameters)[case] - table(alone.parameters)) < 0.3 * sd).all()
        assert table(together.posterior.sd)[case] == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_spoiled_cases_are_flagged_with_their_cause_and_move_no_other(noise):
    def fragile(p, x):
        if (x[:, 0] < 0).any():
            raise ValueError("negative")
        return p["height"][:, None] * torch.exp(-p["rate"][:, None] * x)

    _, x, y = ward(300)
    options = {"model": {"kind": "torch", "function": fragile}, "data": {"noise_sd": noise}}
    clean, (x, y) = fit(y, x, **options), (x.copy(), y.copy())
    y[0], x[1], x[2, 5], x[3, 0], y[4, 7] = np.nan, np.nan, np.nan, -1, -999
    result = fit(y, x, **options)
    causes = ["no_data", "missing_input", "missing_input", "model_fails", "outlier"]
    assert all(cause in flags for cause, flags in zip(causes, result.cases.flags, strict=False))
    assert not result.cases.reliable[:5].any()
    assert np.isnan(result.parameters["rate"][:4]).all()
    assert (result.cases.flags[5:] == clean.cases.flags[5:]).all()
    assert table(result.parameters)[5:] == pytest.approx(table(clean.parameters)[5:], rel=1e-6)
    assert table(result.posterior.sd)[5:] == pytest.approx(table(clean.posterior.sd)[5:], rel=1e-5)
    assert len(result.warnings) == len(result.flags) < 10


@pytest.mark.parametrize("kind", [None, "sampled"])
def test_a_skewed_posterior_is_sampled(kind):
    def cubes(u):
        return u**3 + 0.1 * u

    y, grid = np.linspace(0.1, 1.2, 12), np.linspace(-4, 4, 8001)
    model, prior = {"kind": "torch", "function": cubes}, {"mean": [0], "sd": 1}
    asked = {"uncertainty": "sampled"} if kind else {}
    result = fit(y, None, model, prior, {"noise_sd": 0.4}, **asked)
    density = stats.norm.pdf(grid) * stats.norm.pdf(cubes(grid), y[:, None], 0.4)
    shares = density / density.sum(1, keepdims=True)
    mean = shares @ grid
    sd = np.sqrt(shares @ grid**2 - mean**2)
    sampled = result._run.fits.sampled.numpy()
    assert result.posterior.reliable
    assert sampled.all() if kind else sampled.any()
    assert result.posterior.mean["u"][sampled, 0] == pytest.approx(mean[sampled], abs=0.05)
    assert result.posterior.sd["u"][sampled, 0] == pytest.approx(sd[sampled], rel=0.1)
    draws = result.posterior.sample(2000)["u"][:, sampled, 0]
    assert draws.std(0) == pytest.approx(sd[sampled], rel=0.15)


def waves(p, x):
    return torch.sin(p["pace"][:, None] * x)


def test_a_poor_minimum_is_left_by_further_starts():
    rng = np.random.default_rng(0)
    pace, x = rng.uniform(0.5, 4, 200), np.tile(X, (200, 1))
    y = np.sin(pace[:, None] * x) + rng.normal(0, 0.05, x.shape)
    prior = {"parameters": {"pace": {"lower": 0.3, "upper": 4.5}}}
    result = fit(y, x, {"kind": "torch", "function": waves}, prior)
    assert np.abs(result.parameters["pace"] - pace).max() < 0.05


def test_restarts_show_a_rival_minimum():
    def squares(p, x):
        return p["a"][:, None] + p["b"][:, None] ** 2 * x

    x = np.tile(X, (5, 1))
    result = fit(1 + 4 * x, x, {"kind": "torch", "function": squares}, LINE, restarts=8)
    assert set(result.cases.flags) == {("restarts_disagree", "rival_minimum")}


def test_a_rival_that_only_the_further_starts_find_is_flagged():
    def squares(p, x):
        return p["a"][:, None] + p["b"][:, None] ** 2 * x

    # This noise is large beside the signal, which makes the first fit a poor one.
    x = np.tile(X, (20, 1))
    y = 1 + 4 * x + np.random.default_rng(0).normal(0, 5, x.shape)
    model = {"kind": "torch", "function": squares}
    result = fit(y, x, model, LINE, {"noise_sd": "estimate"})
    assert all("rival_minimum" in flags for flags in result.cases.flags)


def test_groups_have_a_noise_each():
    def both(p, x):
        return {"first": lines_of(p, x), "second": 10 * lines_of(p, x)[:, :12]}

    lines_of, rng = LINES["function"], np.random.default_rng(0)
    truth, x = rng.normal(size=(2000, 2)), np.tile(X, (2000, 1))
    exact = truth[:, :1] + truth[:, 1:] * x
    groups = {
        "first": {"observations": exact + rng.normal(0, 0.1, x.shape), "noise_sd": "estimate"},
        "second": {
            "observations": 10 * exact[:, :12] + rng.normal(0, 2, (2000, 12)),
            "noise_sd": 2,
        },
    }
    model, data = {"kind": "torch", "function": both}, {"observations": None, "noise_sd": None}
    result = fit(None, x, model, LINE, data | {"groups": groups})
    assert list(result.noise_sd) == ["first"]
    assert np.mean(result.noise_sd["first"] ** 2) == pytest.approx(0.01, rel=0.05)
    assert 0.93 < held(result, truth, "ab") < 0.975
    assert result.posterior.replicate(3)["second"].shape == (3, 2000, 12)


@pytest.mark.parametrize("method", ["etki", "uki", "iekf", "teki", "lm"])
def test_other_methods_find_the_same_or_say_that_they_have_not(method):
    _, x, y = ward(20)
    result, best = fit(y, x, method=method), fit(y, x)
    gaps = np.abs(table(result.parameters) - table(best.parameters)) / table(best.posterior.sd)
    assert gaps[result.cases.converged].max() < 1
    assert result.cases.converged.mean() > 0.5
    assert table(result.posterior.sd) == pytest.approx(table(best.posterior.sd), rel=0.15)


def test_a_model_with_noise_of_its_own_holds():
    def shaky(p, x, generator):
        noise = 0.02 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
        return p["height"][:, None] * torch.exp(-p["rate"][:, None] * x) + noise

    truth, x, y = ward(100)
    result = fit(y, x, {"kind": "torch", "function": shaky})
    assert held(result, truth) > 0.9
    assert result.cases.reliable.mean() > 0.8


@pytest.mark.parametrize("budget", [8, 14, 30])
@pytest.mark.parametrize("model", [None, decay])
def test_each_case_keeps_to_the_budget(budget, model):
    _, x, y = ward(10)
    result = fit(y, x, model, budget=budget)
    assert result._run.fits.runs.max() <= budget
    assert result.total_runs == result._run.fits.runs.sum()
    assert result.cases.reliable.any() == (budget == 30) or budget == 14


def test_draws_and_replicates_have_the_stated_spread():
    _, x, y = ward(30)
    posterior = fit(y, x, data={"noise_sd": "estimate"}).posterior
    draws = posterior.sample(4000)
    assert table(draws).std(0) == pytest.approx(table(posterior.sd), rel=0.08)
    assert posterior.predict(lambda p: 2 * p["rate"], 5).shape == (5, 30)
    low, high = np.quantile(posterior.replicate(300), [0.05, 0.95], 0)
    assert 0.88 < ((low < y) & (y < high)).mean() < 0.96


@pytest.mark.parametrize("cases", [{}, {"pooled": NAMES, "shared": ["noise_sd"]}])
def test_data_without_any_noise_are_fitted_exactly_and_trusted(cases):
    truth, x, y = ward(20, noise=0)
    result = fit(y, x, data={"noise_sd": "estimate"}, cases=cases)
    assert table(result.parameters) == pytest.approx(truth, rel=1e-6)
    assert np.isfinite(table(result.posterior.sd)).all()
    assert result.flags == []


@pytest.mark.slow
def test_cases_of_a_chaotic_model_hold():
    problem = torchrace.load_problem("l63")
    rng, sd = np.random.default_rng(0), problem.errors.noise.sd.numpy()
    truth = problem.truth + 0.03 * torch.from_numpy(rng.normal(size=(40, 2)))
    y = problem.forward(truth, torch.Generator().manual_seed(0)).numpy()
    recipe = tomllib.loads((ROOT / "recipes/l63.toml").read_text(encoding="utf-8"))
    given = {key: recipe[key] for key in ("model", "prior", "parameterization") if key in recipe}
    result = torchrace.calibrate(
        **given, data={"observations": y, "noise_sd": 2 * sd}, cases={}, out=False
    )
    assert held(result, problem.prior.to_physical(truth).numpy(), ["rho", "beta"]) > 0.85
    assert result.cases.converged.mean() > 0.8


def test_without_error_bars_there_are_fewer_runs():
    _, x, y = ward(10)
    plain, checked = fit(y, x, uncertainty="none"), fit(y, x)
    assert (plain.posterior, plain.flags) == (None, [])
    assert plain.total_runs < checked.total_runs
    assert np.array_equal(table(plain.parameters), table(checked.parameters))
    assert "10 cases" in str(plain)


@pytest.mark.parametrize(
    "options",
    [
        {"data": {"noise_sd": "estimate"}, "uncertainty": "sampled"},
        {"data": {"distribution": "student", "upper": 0.1}, "restarts": 2},
        {"data": {"noise_sd": "estimate"}, "cases": {"shared": "noise_sd", "pooled": NAMES}},
        {"cases": {"shared": ["rate"]}},
        {"method": "uki"},
    ],
)
@pytest.mark.slow
def test_a_device_gives_what_the_cpu_does(options):
    _, x, y = ward(12)
    y[y < 0.1], y[0, 3] = np.nan, np.nan
    with stand_in():
        there = fit(y, x, device="cuda", **options)
    assert_alike(there, fit(y, x, **options), 1e-3, 1e-3)
