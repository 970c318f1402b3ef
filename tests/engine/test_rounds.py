"""`batch_size`, counted from the model's side."""

import numpy as np
import pytest
import torch
from helpers import QUIET

import torchrace

T = torch.linspace(0, 3, 30).double()
TRUTH = torch.tensor([2.0, 0.4, -1.0, 2.5]).double()


def curve(u):
    return u[:, :1] * (-u[:, 1:2] * T).exp() + u[:, 2:3] * (u[:, 3:] * T).sin()


def fitted(noise=0.0, **options):
    sizes = []

    def exact(u):
        sizes.append(len(u))
        return curve(u)

    def noisy(u, generator):
        return exact(u) + noise * torch.randn(len(u), 30, generator=generator)

    model = {"kind": "torch", "function": noisy if noise else exact}
    prior, data = (
        {"mean": [1.5, 0.7, -0.5, 2.2], "sd": 0.5},
        {"observations": curve(TRUTH[None])[0], "noise_sd": 0.02},
    )
    result = torchrace.calibrate(model=model, prior=prior, data=data, report=QUIET, **options)
    assert (len(sizes), sum(sizes)) == (result.rounds, result.total_runs)
    return result, sizes, model


@pytest.mark.parametrize("restarts", [1, 3])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("size", [1, 3, 5, 12, 40])
def test_no_round_is_larger_and_the_fit_is_the_same(size, noise, restarts):
    result, sizes, _ = fitted(noise, batch_size=size, restarts=restarts, out=False)
    assert max(sizes) <= size
    assert result.parameters["u"] == pytest.approx(TRUTH, abs=0.02)
    assert result.posterior.reliable


@pytest.mark.parametrize("noise", [0, 0.01])
def test_auto_uses_the_room_to_take_fewer_rounds(noise):
    assert (
        fitted(noise, batch_size=20, out=False)[0].rounds < 0.7 * fitted(noise, out=False)[0].rounds
    )


def test_an_ensemble_is_cut_into_rounds():
    _, sizes, _ = fitted(batch_size=8, method={"name": "etki", "ensemble_size": 20}, out=False)
    assert sizes[:6] == [8, 8, 4, 8, 8, 5]


def test_a_fit_that_is_resumed_ends_where_an_unbroken_one_does():
    first, _, model = fitted(batch_size=6, calibrate={"max_iterations": 2}, uncertainty="none")
    more = {"model.function": model["function"], "calibrate.max_iterations": 99}
    resumed, whole = (
        torchrace.resume(first.folder, settings=more),
        fitted(batch_size=6, uncertainty="none")[0],
    )
    np.testing.assert_array_equal(resumed.parameters["u"], whole.parameters["u"])
