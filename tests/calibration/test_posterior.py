"""Error bars against closed forms, quadrature, repeated data and Stan."""

import cases
import error_bars
import numpy as np
import public
import pytest
from helpers import Linear, X, Y, blames, fit, line, rows
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrace
from torchrace.report.fit_summary import rounded

arviz = pytest.importorskip("arviz")
WIDE = {"mean": 0, "sd": 3}
needs_shared = pytest.mark.skipif(not public.PROBLEMS.is_dir(), reason="no shared problems")


@settings(max_examples=8)
@given(unknowns=st.integers(1, 6), data=st.integers(1, 8), seed=st.integers(0, 99))
def test_a_linear_model_gives_the_exact_posterior(unknowns, data, seed):
    rng = np.random.default_rng(seed)
    A, y, centre = (
        rng.normal(size=(data, unknowns)),
        rng.normal(size=data),
        rng.normal(size=unknowns),
    )
    prior, noise = (np.atleast_2d(np.cov(rng.normal(size=(n, 20)))) for n in (unknowns, data))
    covariance = np.linalg.inv(A.T @ np.linalg.solve(noise, A) + np.linalg.inv(prior))
    mean, sd = (
        centre + covariance @ A.T @ np.linalg.solve(noise, y - A @ centre),
        covariance.diagonal() ** 0.5,
    )
    posterior = cases.calibrate(
        model={"kind": "function", "function": lambda u: A @ u},
        prior={"mean": centre, "covariance": prior},
        data={"observations": y, "noise_covariance": noise},
    ).posterior
    np.testing.assert_allclose([posterior.mean["u"], posterior.sd["u"]], [mean, sd], atol=1e-7)
    np.testing.assert_allclose(posterior.correlation, covariance / np.outer(sd, sd), atol=1e-7)
    np.testing.assert_allclose(
        posterior.interval(0.9)["u"], stats.norm.interval(0.9, mean, sd), atol=1e-6
    )


@pytest.mark.parametrize("method", ["teki", "uki", "lm", "esmda"])
def test_other_methods_get_the_same_error_bars(method):
    linear = Linear()
    mean, covariance = linear.posterior()
    result = torchrace.calibrate(method=method, **linear.tables())
    np.testing.assert_allclose(cases.moments(result), [mean, covariance.diag().sqrt()], atol=1e-7)


def test_physical_moments_intervals_and_draws_agree_and_respect_bounds():
    prior = {"k": {"mean": 1, "sd": 1, "distribution": "lognormal"}}
    data = {"observations": [0.0], "noise_sd": 1}
    posterior = fit(lambda p: [np.log(p["k"])], prior={"parameters": prior}, data=data).posterior
    variance = 1 / (1 + 1 / np.log(2))
    exact = stats.lognorm(variance**0.5, scale=np.exp(-variance / 2))
    assert (posterior.mean["k"], posterior.sd["k"]) == pytest.approx((exact.mean(), exact.std()))
    assert posterior.interval()["k"] == pytest.approx(exact.interval(0.95))
    assert stats.kstest(posterior.sample(2000, seed=3)["k"], exact.cdf).pvalue > 0.001
    with pytest.raises(torchrace.InputError, match="between 0 and 1"):
        posterior.interval(95)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_estimated_noise_gives_students_intervals(scale):
    data = {"observations": scale * Y[::3], "noise_sd": "estimate"}
    result = fit(lambda u: line(u, X[::3]), prior={"mean": [0, 0], "sd": 100 * scale}, data=data)
    exact = stats.linregress(X[::3], scale * Y[::3])
    residuals = scale * Y[::3] - exact.intercept - exact.slope * X[::3]
    low, high = result.posterior.interval(0.95)["u"]
    assert result.noise_sd == pytest.approx(np.sqrt((residuals**2).sum() / 5), rel=1e-3)
    assert (high - low)[1] / 2 == pytest.approx(stats.t.ppf(0.975, 5) * exact.stderr, rel=2e-3)
    assert result.posterior.sd["u"][1] == pytest.approx(exact.stderr * (5 / 3) ** 0.5, rel=0.01)
    assert result.flags == []


@pytest.mark.parametrize(
    ("method", "model"),
    [("etki", line), ("auto", lambda u, rng: line(u) + 0.02 * rng.normal(size=20))],
)
def test_the_noise_is_estimated_by_other_searches_too(method, model):
    result = fit(model, method=method, data={"observations": Y, "noise_sd": "estimate"})
    exact = stats.linregress(X, Y)
    assert result.posterior.sd["u"][1] == pytest.approx(exact.stderr, rel=0.25)
    assert abs(result.parameters["u"][1] - exact.slope) < exact.stderr


def test_what_cannot_work_with_estimated_noise_is_refused(cli):
    cli("new", "project")
    estimate = ["project", "--set", "data.noise_sd=estimate"]
    assert "a race runs to a target" in cli("run", *estimate, status=2)
    assert "a target needs" in cli("calibrate", *estimate, "--set", "calibrate.target=1", status=2)
    data = {"observations": [1, 2, 3], "noise_sd": "estimate"}
    with pytest.raises(torchrace.InputError, match="more observations than the 3 unknowns"):
        fit(lambda u: u, prior={"mean": [0, 0, 0], "sd": 1}, data=data)


@pytest.mark.parametrize("noise", [0.05, "estimate"])
@pytest.mark.parametrize("strays", [[15], [3, 15]])
def test_a_gross_outlier_is_named(noise, strays):
    observations = np.where(np.isin(np.arange(20), strays), -999, Y)
    result = fit(data={"observations": observations, "noise_sd": noise})
    assert all(
        blames(result, "outlier", f"observation {index + 1} (index {index},") for index in strays
    )
    assert not result.posterior.reliable


def test_estimated_noise_does_not_hide_a_model_that_misses_the_shape():
    x = np.linspace(0, 1, 60)
    result = fit(lambda u: line(u, x), data={"observations": np.sin(7 * x), "noise_sd": "estimate"})
    assert "missing_feature" in result.flags
    assert not result.posterior.reliable


def test_what_the_data_leave_open_keeps_its_prior():
    prior = {"parameters": dict.fromkeys(("a", "b", "slope", "unused"), WIDE)}
    result = fit(lambda p: p["a"] + p["b"] + p["slope"] * X, prior=prior)
    posterior = result.posterior
    assert (posterior.sd["a"], posterior.sd["unused"]) == pytest.approx((3 / 2**0.5, 3), rel=1e-3)
    assert posterior.narrowing["slope"] > 50
    assert (posterior.together, result.flags) == ([["a", "b"]], [])
    assert "only together: a, b" in str(result)


def test_a_banana_is_unreliable_until_it_is_sampled():
    tables, exact = cases.banana()
    first = torchrace.calibrate(report={"figures": False}, uncertainty="linear", **tables)
    assert not first.posterior.reliable
    assert "nonlinear" in first.flags
    again = {"model.function": tables["model"]["function"], "calibrate.uncertainty": "sampled"}
    sampled = torchrace.resume(first.folder, settings=again)
    assert sampled.posterior.reliable
    assert sampled.posterior.effective_sample_size > 1000
    assert error_bars.errors(cases.moments(sampled), exact).max() < 0.08


def test_too_few_samples_are_unreliable():
    result = cases.calibrate(**cases.banana(0.005)[0], uncertainty="sampled", budget=2100)
    assert result.total_runs <= 2100
    assert result.posterior.effective_sample_size is not None
    assert not result.posterior.reliable


@pytest.mark.parametrize("budget", [6, 9, 30])
def test_the_runs_are_counted_and_keep_to_the_budget(budget):
    seen = []
    result = fit(lambda u: seen.append(u) or line(u), budget=budget)
    assert len(seen) == result.total_runs <= budget
    assert bool(result.posterior and result.posterior.reliable) == (not result.flags)


def test_none_spends_no_runs():
    plain, checked = fit(uncertainty="none"), fit()
    assert (plain.posterior, plain.flags, plain.total_runs) == (None, [], 5)
    assert checked.total_runs == 9


def test_a_sampler_that_is_far_off_does_not_call_its_spread_uncertainty():
    tables = {"data": {"observations": np.exp(3 * X), "noise_sd": 0.01}}
    result = fit(lambda u: np.exp(u[0] + u[1] * X), method="esmda", **tables)
    assert not result.spread_is_uncertainty
    assert "spread_not_uncertainty" in result.flags


@pytest.mark.slow
@pytest.mark.parametrize(("count", "axes"), [(30_000, 0), (101_000, 41)])
def test_very_many_unknowns_stay_low_rank_and_are_not_trusted(count, axes):
    """The first gets members. The second is too large for them, and gets a few directions."""
    result = fit(
        lambda u: line(u[:2]),
        prior={"mean": np.zeros(count), "sd": 3},
        budget=1000,
        calibrate={"max_iterations": 2},
    )
    assert result.posterior.linear.axes.shape == (axes, count)
    assert result.posterior.sample(2)["u"].shape == (2, count)
    assert not result.posterior.reliable


@pytest.mark.parametrize(
    ("value", "sd", "shown"),
    [
        (1.23456, 0.0123, "1.235"),
        (12345.6, 230, "12350"),
        (5.6e-9, 6.1e-10, "5.60e-09"),
        (-0.001, 2, "0.0"),
    ],
)
def test_values_are_rounded_to_their_errors(value, sd, shown):
    assert rounded(value, sd) == shown


def test_the_result_reads_at_a_glance_and_reaches_tables_figures_and_arviz():
    prior = {"parameters": {"=a": WIDE, "b": WIDE}}
    result = fit(prior=prior, report={"figures": True})
    assert f"{result.parameters['b']:.3f} ± {result.posterior.sd['b']:.3f}" in str(result)
    assert "=a and b -0.85" in str(result)
    first, second = rows(result.folder / "posterior.csv")
    assert (first["name"], float(second["sd"])) == ("'=a", result.posterior.sd["b"])
    band = [float(row["model_sd"]) for row in rows(result.folder / "fit.csv")]
    assert band[0] == pytest.approx(result.posterior.sd["=a"])
    assert {"fit", "marginals", "corner"} <= {p.stem for p in result.folder.glob("figures/*.png")}
    summary = arviz.summary(result.posterior.to_arviz(), round_to="none")
    assert summary["sd"]["b"] == pytest.approx(result.posterior.sd["b"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_intervals_cover_the_truth(noise):
    covered, reliable = error_bars.coverage(noise, 400)
    assert 0.92 <= covered <= 0.98
    assert reliable > 0.9


@needs_shared
@pytest.mark.parametrize("problem", [public.sblrc, public.lynx_hare])
def test_stan_agrees(problem):
    tables, stan = problem()
    result = cases.calibrate(**tables)
    assert (error_bars.errors(cases.moments(result), stan).max(1) < [0.25, 0.15]).all()
    assert result.posterior.reliable


@needs_shared
@pytest.mark.slow
def test_nist_has_the_widths_of_the_exact_linearisation():
    found = list(error_bars.nist())
    assert sum(width < 0.15 for _, (_, width), _ in found) >= 23
    assert not any(reliable and (mean > 2 or width > 0.5) for _, (mean, width), reliable in found)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "runs"), [("l63", 150), ("l96_grid", 750)])
def test_chaos_agrees_with_a_reference_from_many_runs(name, runs):
    tables, reference = error_bars.chaos(name)
    results = [cases.calibrate(seed=seed, **tables) for seed in range(40)]
    errors = [
        np.sqrt((error_bars.errors(cases.moments(r), reference) ** 2).mean(1)) for r in results
    ]
    assert (np.median(errors, 0) < [0.4, 0.2]).all()
    assert np.median([result.total_runs for result in results]) <= runs
