"""Cases that share or pool their parameters."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch import nn
from wards import LINE, LINES, NAMES, X, fit, held, table, ward


def lines(count, size=6, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    x, a, b = rng.normal(size=(count, size)), rng.normal(size=count), rng.normal(2, spread, count)
    return np.c_[a, b], x, a[:, None] + b[:, None] * x + rng.normal(0, 0.5, x.shape)


def test_a_shared_slope_has_the_posterior_of_the_whole_system():
    _, x, y = lines(15)
    result = fit(y, x, LINES, LINE, {"noise_sd": 0.5}, {"shared": ["b"]})
    design = np.c_[x.ravel(), linalg.block_diag(*np.ones((15, 6, 1)))] / 0.5
    covariance = np.linalg.inv(design.T @ design + np.diag([1 / 9] + [1 / 4] * 15))
    mean = covariance @ (design.T @ y.ravel() / 0.5 + np.eye(16)[0] / 9)
    posterior = result.posterior
    assert np.r_[posterior.mean["b"], posterior.mean["a"]] == pytest.approx(mean, abs=1e-5)
    assert np.r_[posterior.sd["b"], posterior.sd["a"]] ** 2 == pytest.approx(
        covariance.diagonal(), 1e-5
    )
    draws = posterior.sample(20_000)
    assert np.cov(np.c_[draws["b"], draws["a"]].T) == pytest.approx(covariance, abs=0.002)
    assert isinstance(result.parameters["b"], float)
    assert posterior.reliable


def test_the_eight_schools_have_the_posterior_of_a_quadrature():
    """Rubin's (1981) data. With so few cases, the population's sd is far from known."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    model, prior = (
        {"kind": "torch", "function": lambda p: p["effect"][:, None]},
        {"mean": 0, "sd": 10},
    )
    data = {"noise_sd": sd[:, None]}
    result = fit(y, None, model, {"parameters": {"effect": prior}}, data, {"pooled": ["effect"]})
    spreads = np.linspace(0.01, 100, 4000)
    priors = 100 + spreads[:, None, None] ** 2 * np.eye(8)
    totals = priors + np.diag(sd**2)
    shares = [stats.multivariate_normal.pdf(y, cov=total) for total in totals] / (100 + spreads**2)
    shares, gains = shares / shares.sum(), priors @ np.linalg.inv(totals)
    means, variances = gains @ y, (priors - gains @ priors).diagonal(0, 1, 2)
    mean = shares @ means
    assert result.posterior.mean["effect"] == pytest.approx(mean, abs=0.3)
    width = np.sqrt(shares @ (variances + means**2) - mean**2)
    assert result.posterior.sd["effect"] == pytest.approx(width, rel=0.05)


def test_pooling_finds_the_population_and_beats_fits_alone():
    truth, x, y = lines(600, 3, spread=0.3)
    data = {"noise_sd": "estimate"}
    result = fit(y, x, LINES, LINE, data, {"pooled": ["a", "b"], "shared": ["noise_sd"]})
    assert table(result.population.mean, "ab") == pytest.approx(truth.mean(0), abs=0.05)
    assert table(result.population.sd, "ab") == pytest.approx(truth.std(0), rel=0.12)
    assert result.noise_sd == pytest.approx(0.5, rel=0.06)
    assert 0.92 < held(result, truth, "ab") < 0.97
    alone = fit(y, x, LINES, LINE, {"noise_sd": 0.5})
    assert (result.parameters["b"] - truth[:, 1]).std() < 0.6 * (
        alone.parameters["b"] - truth[:, 1]
    ).std()


def test_cases_that_want_different_values_of_a_shared_parameter_say_so():
    _, x, y = lines(40, spread=0.5)
    result = fit(y, x, LINES, LINE, {"noise_sd": "estimate"}, {"shared": ["b", "noise_sd"]})
    assert "cases_disagree" in result.flags
    assert not result.posterior.reliable
    assert not result.cases.reliable.any()


def test_spoiled_cases_move_neither_what_is_shared_nor_the_others():
    _, x, y = lines(40)
    options = LINES, LINE, {"noise_sd": 0.5}, {"shared": ["b"], "pooled": ["a"]}
    rest = fit(y[3:], x[3:], *options)
    y[0], x[1], y[2, 1] = np.nan, np.nan, -999
    result = fit(y, x, *options)
    assert result.parameters["b"] == pytest.approx(
        rest.parameters["b"], abs=0.1 * rest.posterior.sd["b"]
    )
    assert result.posterior.mean["a"][3:] == pytest.approx(rest.posterior.mean["a"], abs=0.003)
    assert not result.cases.reliable[:3].any()
    assert result.posterior.reliable


@pytest.mark.parametrize("upper", [1.9, 4])
def test_a_shared_parameter_at_its_bound_is_flagged(upper):
    _, x, y = lines(30)
    prior = {"parameters": LINE["parameters"] | {"b": {"lower": 0, "upper": upper}}}
    result = fit(y, x, LINES, prior, {"noise_sd": 0.5}, {"shared": ["b"]})
    assert ("at_bound" in result.flags) == (upper < 2)


def test_a_case_costs_no_more_among_many():
    def runs(count):
        _, x, y = ward(count)
        return fit(y, x, cases={"pooled": NAMES}).total_runs / count

    assert runs(1000) < 1.5 * runs(10)


def test_a_curved_posterior_of_shared_parameters_is_not_trusted():
    def bent(p, x):
        return (p["a"] + 3 * p["b"] ** 2)[:, None] * x

    x, prior = np.tile(X, (4, 1)), {"parameters": dict.fromkeys("ab", {"mean": 0.1, "sd": 1})}
    result = fit(0 * x, x, {"kind": "torch", "function": bent}, prior, cases={"shared": True})
    assert "nonlinear" in result.flags
    assert not result.posterior.reliable


class Learned(nn.Module):
    """A network gives each case's rate from its warmth."""

    def __init__(self):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(2.0))
        self.law = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
        self.register_buffer("warmth", torch.tensor(0.0))
        self.register_buffer("x", torch.tensor(X).float())

    def forward(self):
        return self.height * torch.exp(-self.law(self.warmth[None]).exp() * self.x)


def test_a_network_is_shared_and_maps_inputs_to_parameters():
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    warmth, height = rng.uniform(-2, 2, 150), rng.uniform(1, 3, 150)
    law = 0.5 * np.sin(warmth)
    y = height[:, None] * np.exp(-np.exp(law)[:, None] * X) + rng.normal(0, 0.05, (150, 20))
    prior = {
        "parameters": {"height": {"mean": 2, "sd": 1}},
        "networks": {"law": {"output_sd": 0.5}},
    }
    result = fit(y, None, Learned(), prior, cases={"inputs": {"warmth": warmth}})
    found = result.networks["law"](torch.tensor(warmth).float()[:, None]).detach()[:, 0].numpy()
    assert np.abs(found - law).max() < 0.05
    assert 0.9 < held(result, height[:, None], ["height"]) < 0.99
    assert result.posterior.reliable
