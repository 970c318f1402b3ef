import math

import numpy as np
import pytest
import torch
from helpers import QUIET, Linear, randn, seeded
from hypothesis import given
from hypothesis import strategies as st

import torchrace
from torchrace.noise import covariance
from torchrace.problem.bounds import Bounds


def prior_of(**table):
    return torchrace.load_problem(**Linear().tables() | {"prior": table}).prior


@pytest.mark.parametrize(
    "table",
    [
        {"mean": 0.7, "sd": 0.15, "lower": 0.01, "upper": 10},
        {"mean": 0.5, "sd": 0.3, "lower": 0, "upper": 1},
        {"mean": 3, "sd": 1, "lower": 1},
        {"mean": -3, "sd": 1, "upper": -1},
        {"mean": 2e-9, "sd": 1e-9, "distribution": "lognormal"},
        {"mean": 5, "sd": 2},
    ],
)
def test_a_named_prior_has_the_stated_physical_moments(table):
    prior = prior_of(parameters={"x": table})
    values = prior.to_physical(prior.sample(200_000, seeded()))
    assert float(values.mean()) == pytest.approx(table["mean"], abs=0.01 * table["sd"])
    assert float(values.std()) == pytest.approx(table["sd"], rel=0.015, abs=0)


@given(
    u=st.floats(allow_nan=False),
    lower=st.floats(-1e6, 1e6) | st.just(-math.inf),
    width=st.floats(1e-3, 1e6) | st.just(math.inf),
)
def test_no_value_reaches_a_bound(u, lower, width):
    upper = width if math.isinf(lower) else lower + width
    lower, upper, u = torch.tensor([[lower], [upper], [u]], dtype=torch.float64)
    assert lower < Bounds(lower, upper).to_physical(u) < upper


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"mean": 2, "sd": 1, "lower": 0, "upper": 1}, "between the bounds"),
        ({"mean": 0.5, "sd": 0.6, "lower": 0, "upper": 1}, "sd is too large"),
        ({"mean": 0.5, "sd": 0.1, "lower": 1, "upper": 0}, "lower < upper"),
        ({"mean": 0.5, "sd": -1}, "positive"),
        ({"mean": [1, 2], "sd": [1, 2, 3]}, "expected 2 values, got 3"),
    ],
)
def test_an_impossible_prior_is_refused_by_name(table, cause):
    with pytest.raises(torchrace.InputError, match=f"prior.parameters.x.*{cause}"):
        prior_of(parameters={"x": table})


def test_full_covariances_and_samples_give_that_covariance():
    samples = randn(500, 3) @ randn(3, 3, seed=1) + 2
    for table in ({"samples": samples}, {"mean": samples.mean(0), "covariance": samples.T.cov()}):
        prior = prior_of(**table)
        factor = prior.colour(torch.eye(3).double())
        torch.testing.assert_close(factor.T @ factor, samples.T.cov())
        torch.testing.assert_close(prior.mean, samples.mean(0))


def test_few_samples_are_shrunk_to_a_better_covariance():
    samples = randn(12, 30)
    spread, share = covariance.estimate(samples)
    factor, truth = spread.colour(torch.eye(30).double()), torch.eye(30)
    assert 0.7 < share <= 1
    assert (factor.T @ factor - truth).norm() < (samples.T.cov() - truth).norm() / 2


@pytest.mark.slow
def test_diagonal_priors_and_noise_stay_diagonal():
    size = 300_000  # a dense matrix would take 720 GB
    found = torchrace.calibrate(
        model={"kind": "torch", "function": lambda u: u},
        prior={"mean": np.zeros(size), "sd": 1.0},
        data={"observations": np.ones(size), "noise_sd": 0.1},
        calibrate={"method": {"name": "etki", "ensemble_size": 2}, "max_iterations": 1},
        report=QUIET,
    )
    assert found.rmse == pytest.approx(np.sqrt(np.mean((found.parameters["u"] - 1) ** 2)) / 0.1)


def test_missing_observations_are_as_if_never_made(caplog):
    linear, kept = Linear(), [0, 2, 3]
    root = randn(5, 5, seed=3)
    noise, gappy = root @ root.T + torch.eye(5), torch.full((5,), math.nan).double()
    gappy[kept] = linear.y[kept]
    data = {"data": {"observations": gappy, "noise_covariance": noise}}
    with caplog.at_level("INFO", "torchrace"):
        found = torchrace.calibrate(method="lm", target=0, **linear.tables() | data)
    A, inverse = linear.A[kept], noise[kept][:, kept].inverse()
    expected = torch.linalg.solve(A.T @ inverse @ A + torch.eye(3), A.T @ inverse @ gappy[kept])
    np.testing.assert_allclose(found.parameters["u"], expected, atol=1e-5)
    assert "3 observations (2 more are missing)" in caplog.text


def test_all_ways_to_give_the_noise_agree():
    samples = randn(400, 5)
    sd, ones = samples.std(0), torch.ones(5).double()
    for noise in (
        {"noise_sd": sd},
        {"noise_variance": sd**2},
        {"noise_covariance": torch.diag(sd**2)},
        {"noise_samples": samples, "shrinkage": 1.0},
        {"noise_sd": sd / 2, "noise_scale": 4.0},
    ):
        data = {"data": {"observations": ones, **noise}}
        problem = torchrace.load_problem(**Linear().tables() | data)
        assert float(problem.rmse(ones + 3 * sd)) == pytest.approx(3)
