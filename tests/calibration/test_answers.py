"""Fits whose first answer would not survive a real run: other minima, open directions, and gaps."""

import re

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchrace


def ranges(**ends):
    return {"parameters": {k: {"lower": low, "upper": high} for k, (low, high) in ends.items()}}


def noise(sd, count, seed=1):
    return sd * np.random.default_rng(seed).normal(size=count)


def fit(model, prior, observations, noise_sd, **more):
    data = {"observations": observations, "noise_sd": noise_sd}
    return torchrace.calibrate(model=model, prior=prior, data=data, out=False, **more)


def cheap(function):
    return {"kind": "torch", "function": function}


X = np.linspace(0.2, 3, 12)


def test_two_minima_get_the_weights_that_quadrature_gives():
    """Only the square of a is seen, and the prior favours one sign."""
    y, x = 2.25 * X + noise(0.1, 12), torch.tensor(X)
    prior = {"mean": [0.3], "sd": 1}
    result = fit(cheap(lambda u: u**2 * x), prior, y, 0.1)
    a = np.linspace(-3, 3, 60_001)
    density = np.exp(-((a - 0.3) ** 2 + (((a[:, None] ** 2 * X - y) / 0.1) ** 2).sum(1)) / 2)
    assert (result.flags, result.posterior.reliable) == (["several_minima"], True)
    share = np.mean(result.posterior.sample(4000)["u"] > 0)
    assert share == pytest.approx(np.average(a > 0, weights=density), abs=0.04)


def test_a_cheap_model_finds_a_narrow_line_far_from_the_centre():
    x = torch.linspace(0, 100, 300).double()

    def line(p):
        return p["height"][:, None] * (-(((x - p["place"][:, None]) / 1.2) ** 2) / 2).exp()

    y = line({"height": torch.tensor([8.0]), "place": torch.tensor([83.0])})[0].numpy()
    result = fit(cheap(line), ranges(height=(0, 20), place=(0, 100)), y + noise(0.5, 300), 0.5)
    assert result.parameters["place"] == pytest.approx(83, abs=0.3)
    assert result.posterior.reliable


def test_a_dear_model_at_a_bound_tries_the_other_end():
    x = np.linspace(0, 6, 15)
    y = 2 * np.cos(x - 6.2) + noise(0.05, 15)
    prior = ranges(size=(0, 5), phase=(0, 2 * np.pi))
    result = fit(lambda p: p["size"] * np.cos(x - p["phase"]), prior, y, 0.05)
    assert result.parameters["phase"] == pytest.approx(6.2, abs=0.05)
    assert result.total_runs < 300


def test_restarts_leave_a_plateau_of_ten_decades():
    """At the centre both rates are too fast for any output to feel them."""
    t = np.geomspace(10, 1e5, 25)

    def model(p):
        return np.exp(-p["fast"] * t) + 2 * np.exp(-p["slow"] * t)

    decades = {"lower": 1e-5, "upper": 1e5, "distribution": "loguniform"}
    y = model({"fast": 1e-2, "slow": 1e-4}) + noise(0.02, 25)
    result = fit(model, {"parameters": {"fast": decades, "slow": decades}}, y, 0.02, restarts=8)
    assert result.parameters == pytest.approx({"fast": 1e-2, "slow": 1e-4}, rel=0.15)


@pytest.mark.slow
def test_draws_keep_a_ratio_that_is_all_the_data_measure():
    y = 2 * X + noise(0.05, 12)
    result = fit(lambda p: p["a"] / p["b"] * X, ranges(a=(0.5, 8), b=(0.5, 8)), y, 0.05)
    draws, sd = result.posterior.sample(2000), 0.05 / np.linalg.norm(X)
    assert result.posterior.reliable
    assert np.std(draws["a"] / draws["b"]) == pytest.approx(sd, rel=0.5)


def test_only_what_the_runs_show_is_called_out_of_reach():
    y = np.sin(X) + noise(0.02, 12) + 3 * (X[4] == X)
    result = fit(lambda p: np.tanh(p["a"]) * np.sin(X), ranges(a=(-3, 3)), y, 0.02)
    assert "index 4" in str(result)
    assert "No parameters" not in str(result)


def test_a_rate_that_spans_decades_is_not_printed_as_zero():
    prior = {"parameters": {"k": {"lower": 1e-4, "upper": 1e6, "distribution": "loguniform"}}}
    result = fit(cheap(lambda p: (-p["k"][:, None]).exp()), prior, [0.0], 0.01)
    low = float(re.search(r"(\S+) to ", str(result))[1])
    assert low == pytest.approx(result.posterior.interval()["k"][0], rel=0.06)


@pytest.mark.parametrize(
    "gain",
    [
        {"mean": [1, 2], "sd": [0, 1], "lower": 0},
        {"mean": [1, 2], "sd": [0, 1], "distribution": "lognormal"},
        {"lower": [1, 0], "upper": [1, 9]},
        {"lower": [1, 0.1], "upper": [1, 9], "distribution": "loguniform"},
    ],
)
def test_one_entry_of_a_vector_is_fixed(gain):
    def model(p):
        assert p["gain"][0] == 1
        return np.outer(p["gain"], p["slope"] * X)

    prior = {"parameters": {"gain": gain, "slope": {"mean": 1, "sd": 3}}}
    result = fit(model, prior, np.outer([1, 3], 2 * X), 0.01)
    assert (*result.parameters["gain"], result.parameters["slope"]) == pytest.approx(
        (1, 3, 2), 1e-3
    )
    assert (result.posterior.sd["gain"][0], result.flags) == (0, [])


def test_a_budget_below_the_number_of_unknowns_is_spent_on_a_fit():
    weights = np.random.default_rng(2).normal(size=(10, 700)) / 26
    y = np.tanh(weights @ noise(1, 700))
    prior = {"mean": np.zeros(700), "sd": 1}
    result = fit(lambda u: np.tanh(weights @ u), prior, y, 0.05, budget=500)
    assert result.rmse < 2
    assert result.total_runs > 250


@pytest.mark.slow
def test_a_gap_far_beyond_the_data_has_the_band_of_real_runs():
    t = np.linspace(0, 8, 41)

    def model(u):
        return np.exp(u[:3, None] - np.exp(u[3:, None]) * t).sum(0)

    mean = np.array([0, 0, 0, -1.5, -0.5, 0.5])
    y = np.where(t < 4, model(mean + 0.1) + noise(0.03, 41), np.nan)
    result = fit(model, {"mean": mean, "sd": 0.15}, y, np.where(t < 4, 0.03, 1e-9))
    stated, real = result.posterior.replicate(2000)[:, -1], result.forecast(2000)[:, -1]
    assert stated.std() == pytest.approx(real.std(), rel=0.15)


def test_left_out_data_that_are_off_fail_validation():
    def model(p):
        return {"past": p["a"] * X, "future": p["a"] * (X + 10)}

    past = {"observations": 2 * X + noise(0.05, 12), "noise_sd": 0.05}
    for shift, flags in ((0, []), (1, ["not_predicted"])):
        future = {"observations": 2 * (X + 10) + shift, "noise_sd": 0.05, "validate": True}
        data = {"groups": {"past": past, "future": future}}
        result = torchrace.calibrate(model=model, prior=ranges(a=(0, 5)), data=data, out=False)
        assert result.flags == flags


RAIN = np.random.default_rng(3).gamma(0.3, 8, 3000)


def flow(p):
    return 0.3 + p["share"] * lfilter([1 - p["keep"]], [1, -p["keep"]], RAIN)


@pytest.mark.slow
def test_errors_grow_and_persist_in_the_days_that_were_left_out():
    truth, later = flow({"share": 0.5, "keep": 0.6}), np.arange(3000) >= 1500
    y = truth * (1 + 0.1 * lfilter([0.7], [1, -0.7], noise(1, 3000)))
    result = fit(flow, ranges(share=(0, 2), keep=(0, 1)), np.where(later, np.nan, y), "estimate")
    errors = (result.posterior.replicate(200) / truth - 1)[:, later]
    wet = truth[later] > np.quantile(truth, 0.9)
    assert errors[:, wet].std() == pytest.approx(0.098, rel=0.25)
    assert np.mean(errors[:, 1:] * errors[:, :-1]) / errors.var() == pytest.approx(0.7, abs=0.1)


@pytest.mark.slow
def test_a_long_memory_does_not_trade_the_fit_of_a_wrong_model_away():
    """The truth has a slow store that the model lacks, and that holds half of the water."""
    y = flow({"share": 0.4, "keep": 0.5}) + flow({"share": 0.4, "keep": 0.98}) - 0.3
    y, prior = y * (1 + noise(0.01, 3000)), ranges(share=(0, 2), keep=(0, 1))
    plain, full = (fit(flow, prior, y, "estimate", uncertainty=way) for way in ("none", "linear"))
    lost = [np.mean((flow(each.parameters) - y) ** 2) / y.var() for each in (plain, full)]
    assert lost[1] - lost[0] < 0.02
    assert "outlier" not in full.flags


@pytest.mark.slow
def test_a_models_error_does_not_follow_a_stated_noise_that_is_very_uneven():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    sd = 10 ** rng.uniform(-2.5, 0, 400)
    y = 2 * x + lfilter([0.18], [1, -0.8], rng.normal(size=400)) + sd * rng.normal(size=400)
    result = torchrace.calibrate(
        model=lambda u: u[0] + u[1] * x,
        prior={"mean": [0, 0], "sd": 5},
        data={"observations": y, "noise_sd": sd, "model_error": "estimate"},
        out=False,
    )
    assert result.posterior.replicate(300).std(0) == pytest.approx(np.hypot(sd, 0.3), rel=0.3)
