"""Every method survives what real simulators do."""

import itertools

import numpy as np
import pytest
import torch
from helpers import X, Y, assert_finds_the_line, fit, line, randn

import torchrace
from torchrace.engine.screening import Health, screen

METHODS = pytest.mark.parametrize("method", ["auto", "teki", "etki", "uki", "iekf", "esmda"])
WIDE = {"mean": 0, "sd": 3}


@METHODS
@pytest.mark.parametrize(("size", "call"), [(1e20, 0), (1e300, 1), (1e20, 4)])
def test_one_huge_output(method, size, call):
    calls = itertools.count()
    result = fit(lambda u: line(u) + size * (X == 1) * (next(calls) == call), method=method)
    assert_finds_the_line(result, 0.15)


@pytest.mark.parametrize("method", ["auto", "etki", "uki"])
def test_a_region_where_the_solver_is_unstable(method):
    def euler(p):
        with np.errstate(all="ignore"):
            return p["c"] + (1 - p["c"]) * (1 - 0.1 * p["k"]) ** np.array([1, 2, 3, 5, 9, 200.0])

    prior = {"parameters": {"k": {"mean": 15, "sd": 10, "lower": 0}, "c": {"mean": 2, "sd": 2}}}
    data = {"observations": euler({"k": 8, "c": 3}), "noise_sd": 0.02}
    assert fit(euler, prior=prior, data=data, method=method, target=1).stopped == "target"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "teki", "eki", "esmda"])
def test_half_a_million_precise_observations(method):
    x = np.linspace(0, 1, 500_000)
    data = {"observations": line([1, 2], x) + 0.05 * np.random.default_rng(0).normal(size=x.size)}
    result = fit(lambda u: line(u, x), data=data | {"noise_sd": 0.05}, method=method)
    assert_finds_the_line(result, 0.002)


@METHODS
def test_a_few_nan_outputs_in_every_member(method):
    rng = np.random.default_rng(0)
    result = fit(
        lambda u: np.where(np.arange(20) == rng.integers(20), np.nan, line(u)), method=method
    )
    assert_finds_the_line(result, 0.15)
    assert "filled_outputs" in result.flags


@METHODS
def test_an_output_that_is_always_nan(method):
    result = fit(lambda u: np.where(X == 0, np.nan, line(u)), method=method)
    assert_finds_the_line(result, 0.15)
    assert "missing_outputs" in result.flags


def test_it_counts_as_missing_under_correlated_noise_too():
    noise = {"noise_covariance": 0.05**2 * 0.8 ** abs(np.arange(20) - np.arange(20)[:, None])}
    gap = fit(lambda u: np.where(X == 0, np.nan, line(u)), data={"observations": Y, **noise})
    missing = fit(data={"observations": np.where(X == 0, np.nan, Y), **noise})
    np.testing.assert_allclose(gap.parameters["u"], missing.parameters["u"])
    np.testing.assert_allclose(gap.posterior.sd["u"], missing.posterior.sd["u"])


def test_an_output_that_one_trial_lacks_still_counts_for_the_others():
    noise = {"noise_covariance": 0.05**2 * 0.8 ** abs(np.arange(20) - np.arange(20)[:, None])}
    problem = torchrace.load_problem(
        model=line, prior={"mean": [0, 0], "sd": 3}, data={"observations": Y, **noise}
    )
    points = randn(2, 6, 2)
    outputs = problem.forward(points)
    outputs[0, :, 4] = np.nan
    health, asked = Health.unknown(points[:, 0, 0]), torch.ones(2, 6, dtype=torch.bool)
    misfits = screen(problem, points, outputs, asked, health, torch.arange(2)).misfits
    torch.testing.assert_close(misfits[1], problem.misfit(outputs[1]))
    kept = np.arange(20) != 4
    gaps = (outputs[0].numpy() - Y)[:, kept]
    exact = (gaps @ np.linalg.inv(noise["noise_covariance"][kept][:, kept]) * gaps).sum(1)
    assert misfits[0].square().sum(1) == pytest.approx(exact)


def test_a_search_does_not_hide_where_awkward_outputs_are_nan():
    result = fit(lambda u: np.where((X > 0.7) & (u[1] > 1.5), np.nan, line(u)))
    assert result.parameters["u"][1] <= 1.5
    assert result.flags


@METHODS
@pytest.mark.parametrize("first", [0, 4])
def test_an_outage_of_whole_batches(method, first):
    calls = itertools.count()

    def outage(u):
        assert not first <= next(calls) < first + 16, "the licence server is down"
        return line(u)

    assert_finds_the_line(fit(outage, method=method), 0.15)


@METHODS
@pytest.mark.parametrize("radius", [0, 0.3])
def test_a_crash_at_the_priors_mean(method, radius):
    result = fit(lambda u: line(u) if abs(u).max() > radius else 1 / 0, method=method)
    assert_finds_the_line(result, 0.15)


@METHODS
@pytest.mark.parametrize("value", [np.nan, 1e300])
def test_without_one_good_run_there_is_no_estimate(method, value):
    with pytest.raises(torchrace.RunError, match="every member failed"):
        fit(lambda u: np.full(20, value), method=method)


def test_a_model_that_breaks_for_good_leaves_its_best_fit_and_goes_on_once_mended():
    calls = itertools.count()
    result = fit(lambda u: line(u) if next(calls) < 12 else 1 / 0, method="etki")
    assert (result.stopped, "failed_runs" in result.flags) == ("diverged", True)
    assert torchrace.resume(result.folder, settings={"model.function": line}).converged


@METHODS
@pytest.mark.parametrize("prior", [{"mean": 1e-3, "lower": 0}, {"mean": 4.999, "upper": 5}])
def test_a_prior_whose_mean_is_next_to_its_bound(method, prior):
    more = {"steps": 12, "ensemble_size": 50} if method == "esmda" else {}
    tables = {"parameters": {"a": prior | {"sd": 1 if "lower" in prior else 3}, "b": WIDE}}
    result = fit(prior=tables, method={"name": method, **more})
    assert abs(result.parameters["a"] - prior["mean"]) > 0.8
    if method == "auto" or result.converged:
        assert_finds_the_line(result, 0.15)
