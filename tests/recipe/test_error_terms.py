"""Reading the terms of the errors, and the covariance that they add up to."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrace
from torchrace.methods import likelihoods
from torchrace.models import custom
from torchrace.noise.sampled import Sampled, contrasts

NAN, INF = math.nan, math.inf
SAMPLES = np.random.default_rng(0).normal(size=(6, 4))


def errors(**data):
    tables = {"model": lambda u: np.ones(4) * u, "prior": {"mean": [1], "sd": 1}}
    return torchrace.load_problem(**tables, data=data).errors


def covariance(noise):
    root = noise.colour(torch.eye(len(noise.sd)).double())
    return (root.T @ root).numpy()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("y.csv", "<0.05\n0.3\n>2\n\u2264 0.1\n"),
        ("y.csv", "site;lead\na;<0,05\nb;0,3\nc;>2\nd;<=0,1\n"),
        ("y.csv", "<0.05,0.3,>2,<0.1"),
        ("y.json", '["<0.05", 0.3, ">2", "<0.1"]'),
        (None, ["<0.05", 0.3, ">2", "<0.1"]),
    ],
)
def test_a_limit_in_a_file_or_a_list_is_a_limit(name, text):
    if name:
        Path(name).write_text(text)
    found = errors(observations=name or text, noise_sd=0.1)
    np.testing.assert_equal(found.observations.numpy(), [NAN, 0.3, NAN, NAN])
    np.testing.assert_equal(found.limits.numpy(), [[-INF, NAN, 2, -INF], [0.05, NAN, INF, 0.1]])


def test_labels_that_look_like_limits_stay_labels_and_listed_limits_stay_missing():
    Path("y.csv").write_text("age,rate\n<5,1\n5-20,<0.5\n20-60,3\n>60,4\n")
    assert errors(observations="y.csv", noise_sd=1).limits[1, 1] == 0.5
    assert errors(observations="y.csv", noise_sd=1, missing="<0.5").count == 3


def test_samples_noise_and_model_error_add_up():
    found = errors(
        observations=np.ones((2, 2)),
        noise_samples=SAMPLES.reshape(6, 2, 2),
        shrinkage=0.25,
        noise_sd=0.5,
        model_error=[0, 0, 1, 2],
    )
    sample = np.cov(SAMPLES.T)
    expected = 0.75 * sample + np.diag(0.25 * np.diag(sample) + 0.25 + np.array([0, 0, 1, 4]))
    assert covariance(found.noise) == pytest.approx(expected)


def test_groups_with_as_many_samples_share_their_years():
    own = {"observations": [1, 1], "shrinkage": 0.0}
    halves = {"a": SAMPLES[:, :2], "b": SAMPLES[:, 2:]}
    each = errors(groups={name: own | {"noise_samples": half} for name, half in halves.items()})
    bare = {name: {"observations": [1, 1]} for name in halves}
    shared = errors(groups=bare, noise_samples=SAMPLES, shrinkage=0.0)
    for found in (each, shared):
        assert covariance(found.noise) == pytest.approx(np.cov(SAMPLES.T), abs=1e-8)


@given(st.integers(3, 12), st.integers(1, 12), st.floats(0.05, 1))
def test_a_left_out_sample_is_as_if_the_covariance_were_made_without_it(count, size, share):
    generator = torch.Generator().manual_seed(count * size)
    samples = contrasts(torch.randn(count, size, generator=generator).double())
    noise = Sampled.of(samples, torch.zeros(size).double(), [size], share)
    weight = (1 - share) / len(samples)
    without = (noise.base**2).diag() + weight * samples[1:].T @ samples[1:]
    flattery = 1 + 4 / len(samples) * (size > 1)
    found = noise.left_out[0] @ noise.axes / flattery**0.5
    torch.testing.assert_close(
        found, noise.colour(torch.eye(size).double()) @ without.inverse() @ samples[0]
    )
    torch.testing.assert_close(noise.colour(noise.whiten(samples)), samples)


@given(st.floats(0, 1e6), st.lists(st.floats(-10, 1e7), min_size=2, max_size=8))
def test_the_misfit_of_a_count_rises_with_the_mean_even_below_zero(count, means):
    ordered = torch.tensor(sorted(means), dtype=torch.float64)
    misfits = likelihoods.poisson(ordered, torch.full_like(ordered, round(count)))
    assert misfits.isfinite().all()
    assert (misfits.diff() >= -1e-6).all()


ONES = {"observations": [1, 1, 1, 1]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"observations": [1, -2, 3, 4], "distribution": "poisson"}, "observations: entry 2 is -2"),
        ({"observations": [1, 0, 3, 4], "distribution": "lognormal", "noise_sd": 1}, "positive"),
        (ONES | {"distribution": "poisson", "noise_sd": 1}, "noise_sd does not apply to counts"),
        ({"lower": [0, 3, 0, 0], "upper": 2, "noise_sd": 1}, "lower: .* 3 and 2 at entry 2"),
        (ONES | {"noise_samples": np.ones((5, 3))}, "noise_samples: expected rows of 4 values"),
        (ONES | {"noise_samples": SAMPLES[:2]}, "noise_samples: expected at least 3 samples"),
        (ONES | {"noise_sd": 1, "model_error": -1}, "model_error: expected every standard dev"),
        (ONES | {"noise_sd": 1, "validate": True}, "nothing to fit"),
        (ONES | {"series": SAMPLES}, "observations does not apply beside series"),
        ({"series": SAMPLES[:3]}, "series: expected more than 4 times"),
        ({"observations": ["<1", 1, 1, 1], "noise_samples": SAMPLES}, "limits need independent"),
    ],
)
def test_bad_input_is_refused_with_its_key_and_cause(data, message):
    with pytest.raises(torchrace.InputError, match=message):
        errors(**data)


class Turning(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x):
        return self.rate * torch.stack([-x[1], x[0]])


def lagged(path):
    return {"lag": (path[10:] * path[:-10]).sum(1).mean(), "top": path.quantile(0.9, 0)}


def turning(statistics, data, **keys):
    timing = {"size": 2, "dt": 0.01, "spinup": 1, "window": 20, "sample_every": 5}
    return torchrace.load_problem(
        model={"kind": "dynamics", "tendency": Turning(), "statistics": statistics} | timing | keys,
        initial_state={"mean": [1, 0], "sd": 0},
        prior={"mean": [1], "sd": 1},
        data=data,
    )


def circle(rate, length=401):
    angles = rate * (1 + 0.05 * torch.arange(length).double())
    return torch.stack([angles.cos(), angles.sin()], 1)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.slow
def test_a_function_of_the_path_gives_the_statistics(compiled, monkeypatch):
    monkeypatch.setattr(custom, "PATH_BYTES", 2 * 8 * 401 * 2)
    groups = {
        "top": {"observations": [0, 0], "noise_sd": 1},
        "lag": {"observations": 0, "noise_sd": 1},
    }
    problem = turning(lagged, {"groups": groups}, compile=compiled)
    rates = [0.5, 1.0, 2.0]
    found = problem.forward(torch.tensor(rates)[:, None])
    for rate, row in zip(rates, found, strict=True):
        expected = [*circle(rate).quantile(0.9, 0).tolist(), math.cos(0.5 * rate)]
        assert row.tolist() == pytest.approx(expected, abs=1e-6)
    assert problem.model.fused == compiled


def test_the_record_of_dynamics_gives_the_models_own_statistics():
    record = circle(1.3, 8000) + 0.1 * torch.randn(
        8000, 2, generator=torch.Generator().manual_seed(0)
    )
    found = turning("mean_sd", {"series": record}).observations
    torch.testing.assert_close(found, torch.cat([record.mean(0), record.std(0)]))
    # A maximum grows with the length, so it is taken of stretches as long as a run.
    found = turning(lambda path: path.amax(0), {"series": record}).observations
    torch.testing.assert_close(found, record[: 19 * 401].view(19, 401, 2).amax(1).mean(0))
