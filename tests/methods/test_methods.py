"""The updates against linear-Gaussian theory and their textbook forms."""

import math

import pytest
import torch
from helpers import Linear, randn, seeded
from hypothesis import given
from hypothesis import strategies as st

import torchrace
from torchrace import trialwise
from torchrace.methods import algebra, catalogue
from torchrace.methods.aldi import Aldi
from torchrace.methods.base import AskTellMethod, Task
from torchrace.methods.catalogue import METHODS
from torchrace.methods.ensemble import EnsembleState
from torchrace.methods.esmda import Esmda
from torchrace.methods.etki import Etki
from torchrace.methods.iekf import Iekf
from torchrace.methods.teki import Eki, Teki
from torchrace.methods.uki import Uki

KINDS = [kind for kind in METHODS.values() if issubclass(kind, AskTellMethod)]
CPU = torch.device("cpu")


def assert_moments(points, expected, tolerance):
    """In units of the expected spread, so that narrow directions count too."""
    mean, covariance = expected
    white = (points.flatten(0, -2) - mean) @ torch.linalg.cholesky(covariance).inverse().T
    assert white.mean(0).abs().max() < tolerance
    assert (white.T.cov() - torch.eye(len(mean))).abs().max() < tolerance


@pytest.mark.parametrize("members", [4, 30])  # in ensemble space, and in data space
@pytest.mark.parametrize("step", [1.0, 0.3])
def test_etki_is_the_kalman_filter(members, step):
    linear = Linear()
    state = linear.run(Etki(step_size=step, exact_moments=True), 3, members)
    assert_moments(state.ensemble, linear.posterior(3 * step, 3 * step), 1e-9)


@pytest.mark.parametrize("sizes", [(1, 1), (3, 9), (6, 2)])
@pytest.mark.parametrize("options", [{}, {"a": 0.4, "step_size": 2.0}, {"about_mean": True}])
def test_uki_is_the_kalman_filter(sizes, options):
    linear, uses = Linear(*sizes), 3 * options.get("step_size", 1)
    state = linear.run(Uki(**options), 3)
    mean, covariance = linear.posterior(uses, uses)
    torch.testing.assert_close(state.mean[0, 0], mean)
    torch.testing.assert_close(state.factor[0] @ state.factor[0].T, covariance)


@pytest.mark.parametrize(
    ("method", "iterations", "uses"),
    [(Teki(), 2, (2, 2)), (Eki(), 2, (2, 0)), (Esmda(steps=4), 4, (1, 0))],
    ids=["teki", "eki", "esmda"],
)
def test_perturbed_observations_give_the_kalman_filter_on_average(method, iterations, uses):
    linear = Linear()
    state = linear.run(method, iterations, 20_000)
    assert_moments(state.ensemble, linear.posterior(*uses), 0.05)


def test_noise_drawn_in_ensemble_space_has_the_textbook_distribution():
    X, G, mean = randn(1, 4, 2), randn(1, 4, 9, seed=1), randn(1, 1, 9, seed=2)
    many = (part.expand(20_000, -1, -1) for part in (X, G, mean))
    steps = algebra.perturbed_step(*many, torch.tensor(2.0), seeded())
    gain = X[0].T @ G[0] @ (G[0].T @ G[0] + torch.eye(9)).inverse()
    assert_moments(steps[:, 1], (-gain @ (mean[0, 0] + 2 * G[0, 1]), gain @ gain.T), 0.05)


def test_small_step_iekf_samples_the_posterior():
    linear = Linear()
    state = linear.run(Iekf(step_size=0.05), 150, 200, trials=50)
    assert_moments(state.ensemble, linear.posterior(), 0.07)


def test_aldi_samples_the_posterior():
    linear = Linear()
    assert_moments(linear.run(Aldi(), 80, 50, trials=150).ensemble, linear.posterior(), 0.08)


@pytest.mark.parametrize("members", [3, 4, 12])
def test_regression_is_the_pseudo_inverse(members):
    X, G = (a - a.mean(1, keepdim=True) for a in (randn(2, members, 4), randn(2, members, 6) ** 2))
    basis, slopes = algebra.regress(X, G)
    expected = torch.linalg.pinv(X, rtol=1e-10) @ G
    torch.testing.assert_close(basis.mT @ slopes, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("unknowns", "data", "members"), [(1, 1, 2), (1, 6, 2), (9, 4, 3)])
def test_tiny_ensembles_and_problems_stay_finite(kind, unknowns, data, members):
    state = Linear(unknowns, data).run(kind(), 4, members, trials=3)
    assert kind().ensemble(state).isfinite().all()


def test_uki_survives_a_covariance_at_the_edge_of_definiteness():
    linear = Linear(4, 2)
    linear.A, linear.y = 1e9 * linear.A, 1e9 * linear.y
    state = linear.run(Uki(), 30)
    assert state.factor.isfinite().all()
    assert linear.misfits(state.mean).abs().max() < 1e-6 * linear.y.abs().max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_one_trials_failure_touches_no_other_and_inputs_stay_as_they_were(kind, bad):
    linear, method = Linear(), kind()
    state = linear.run(method, 0, 6, trials=3)
    misfits = linear.misfits(method.ask(state))
    clean = method.estimate(method.tell(state, misfits, seeded()))
    misfits[1, 1:] = bad
    inputs = trialwise.flatten(state) | {"misfits": misfits}
    before = trialwise.moved(inputs, CPU)
    found = method.estimate(method.tell(state, misfits, seeded()))
    torch.testing.assert_close(found[::2], clean[::2])
    torch.testing.assert_close(inputs, before, equal_nan=True, rtol=0, atol=0)


def test_failed_members_are_left_out_and_redrawn_from_the_rest():
    linear, method = Linear(), Etki()
    points = randn(1, 3000, 3)
    misfits = linear.misfits(points)
    misfits[:, 20:] = math.nan
    found = method.tell(EnsembleState(points, torch.zeros(1)), misfits, seeded()).ensemble[0]
    alone = method.tell(EnsembleState(points[:, :20], torch.zeros(1)), misfits[:, :20], seeded())
    torch.testing.assert_close(found[:20], alone.ensemble[0])
    assert_moments(found[20:], (found[:20].mean(0), found[:20].T.cov()), 0.1)


def one_update(name, A, y, **noise):
    """The estimate after a deterministic update, through the whole stack."""
    tables = Linear().tables() | {
        "model": {
            "kind": "torch",
            "function": lambda u: torch.tanh(u @ A.T / A.norm(dim=1)) * A[:, 0],
        },
        "data": {"observations": y, **noise},
    }
    problem, method = torchrace.load_problem(**tables), {"etki": Etki, "uki": Uki}[name]()
    state = method.init(Task(1, 6, 3, len(y), CPU), seeded())
    outputs = problem.forward(problem.prior.from_white(method.ask(state)), seeded())
    return method.ensemble(method.tell(state, problem.misfit(outputs), seeded()))


problems = given(
    name=st.sampled_from(["etki", "uki"]), size=st.integers(2, 9), seed=st.integers(0, 1000)
)


@problems
def test_the_order_and_units_of_observations_change_no_update(name, size, seed):
    A, y, root = randn(size, 3, seed=seed), randn(size, seed=seed + 1), randn(size, size, seed=seed)
    noise = root @ root.T + torch.eye(size)
    order, units = torch.randperm(size, generator=seeded(seed)), (6 * randn(size, seed=seed)).exp()
    expected = one_update(name, A, y, noise_covariance=noise)
    permuted = one_update(name, A[order], y[order], noise_covariance=noise[order][:, order])
    noise = noise * units * units[:, None]
    scaled = one_update(name, A * units[:, None], y * units, noise_covariance=noise)
    torch.testing.assert_close(permuted, expected)
    torch.testing.assert_close(scaled, expected)


@problems
def test_diagonal_noise_equals_dense_noise(name, size, seed):
    A, y, sd = randn(size, 3, seed=seed), randn(size, seed=seed + 1), randn(size, seed=seed).exp()
    dense = torch.diag(sd**2) + 1e-14  # not quite diagonal, so that it stays dense
    torch.testing.assert_close(
        one_update(name, A, y, noise_sd=sd), one_update(name, A, y, noise_covariance=dense)
    )


@pytest.mark.parametrize("kind", ["etki", "teki"])
def test_the_algebra_for_large_ensembles_gives_the_same(kind, monkeypatch):
    linear, method = Linear(30, 20), catalogue.METHODS[kind]()
    expected = linear.run(method, 2, members=8, trials=2).ensemble
    monkeypatch.setattr(algebra, "LARGE", 1)
    torch.testing.assert_close(linear.run(method, 2, members=8, trials=2).ensemble, expected)
