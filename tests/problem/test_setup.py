"""The problems that torchrace generates itself, and their cache."""

import itertools
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import CUSTOM, SMALL_RACE, seeded, write

import torchrace
from torchrace.problem import attractor, fitting
from torchrace.recipe import loading

NET = """
import torch

class Net(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain
        self.frozen = torch.nn.Linear(1, 3).requires_grad_(False)
        self.head = torch.nn.Linear(3, 1)

    def forward(self, s):
        return self.gain * self.head(self.frozen(s).sin())
"""


@pytest.fixture
def climates(monkeypatch, tmp_path):
    """An empty cache, and a list that grows whenever data are generated."""
    monkeypatch.setenv("TORCHRACE_CACHE", str(tmp_path / "cache"))
    calls, sample = [], attractor.sample_climate
    monkeypatch.setattr(attractor, "sample_climate", lambda *a: calls.append(1) or sample(*a))
    return calls


def with_module(prior, module="net.py:Net", arguments=None):
    table = {"module": module, "arguments": arguments or {"gain": 1.0}, "fit_steps": 50}
    recipe = write("small.toml", SMALL_RACE)
    return torchrace.load_problem(recipe, parameterization=table, prior=prior)


@pytest.mark.parametrize(
    ("name", "sizes", "floor", "tolerance"),
    [
        ("l63", (2, 9), 1.06, 0.1),
        ("l96_const", (1, 80), 1.02, 0.03),
        ("l96_grid", (40, 80), 0.99, 0.03),
        pytest.param("nn_informative", (61, 200), 0.94, 0.03, marks=pytest.mark.slow),
    ],
)
def test_each_problem_has_the_published_noise_floor(name, sizes, floor, tolerance):
    problem = torchrace.load_problem(name)
    found = problem.noise_floor(seeded(), 2000)
    assert (problem.n_unknowns, problem.n_data) == sizes
    assert abs(found.mean() - floor) < tolerance + 3 * found.std() / 500**0.5


def test_the_informative_prior_seed_follows_its_rule():
    def error(seed):
        return (
            6 * (fitting.perturbed_sine(100, 2, seed) - fitting.sine(100, 2)).square().mean() ** 0.5
        )

    first = next(seed for seed in itertools.count() if abs(error(seed) - 0.7) <= 0.1)
    assert loading.load("nn_informative").recipe.prior.seed == first


def test_forward_keeps_leading_dimensions_and_touches_no_global_state():
    before = torch.get_rng_state()
    problem = torchrace.load_problem("l63")
    u = problem.truth.expand(2, 3, -1)
    first, again, other = (problem.forward(u, generator=seeded(seed)) for seed in (0, 0, 1))
    assert problem.rmse(first).shape == (2, 3)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_the_cache_is_used_until_an_input_changes_or_it_is_damaged(climates):
    recipe = write("small.toml", SMALL_RACE)
    first = torchrace.load_problem(recipe).observations
    torchrace.load_problem(recipe, race={"trials": 2})
    assert len(climates) == 1
    (entry,) = Path("cache").glob("data-*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert torch.equal(torchrace.load_problem(recipe).observations, first)
    assert not torch.equal(torchrace.load_problem(recipe, model={"window": 10}).observations, first)
    assert len(climates) == 3


def test_runs_may_fill_one_cache_at_once(climates):
    recipe = write("small.toml", SMALL_RACE)
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: torchrace.load_problem(recipe).observations, range(4))
    assert all(torch.equal(first, other) for other in others)
    assert len(list(Path("cache").iterdir())) == 1


def test_editing_a_module_renews_its_set_up(climates):
    write("net.py", NET)
    first, again = (with_module({"kind": "informative"}).truth for _ in range(2))
    write("net.py", NET.replace("sin", "cos"))
    assert torch.equal(first, again)
    assert not torch.equal(with_module({"kind": "informative"}).truth, first)
    assert len(climates) == 2


@pytest.mark.parametrize("prior", [{"kind": "informative"}, {"kind": "uninformative", "fits": 20}])
def test_a_module_gets_the_kernel_and_a_fitted_prior_without_its_frozen_weights(prior):
    write("net.py", NET)
    problem = with_module(prior)
    assert problem.prior.layout.shapes == {"head.weight": (1, 3), "head.bias": (1,)}
    assert problem.model.fused
    assert problem.noise_floor(seeded()).mean() < 1.5


def test_the_fourier_example_finds_the_sine_among_its_modes():
    settings = {"data.windows": 300, "data.floor": 0.94, "data.floor_tolerance": 9}
    settings |= {"model.window": 2, "parameterization.fit_steps": 1000}
    problem = torchrace.load_problem(CUSTOM / "fourier.toml", settings=settings)
    assert problem.truth.tolist() == pytest.approx([0, 0, 0, 0, 0, 1, 0, 0, 0], abs=0.01)


def test_the_floor_is_shown_and_a_hopeless_target_is_called_so(caplog):
    with caplog.at_level(logging.INFO, "torchrace"):
        torchrace.race(write("small.toml", SMALL_RACE), trials=1, race={"targets": [0.1, 3]})
    assert "Noise floor" in caplog.text
    assert "target 0.1 may be out of reach" in caplog.text
    assert "target 3 may" not in caplog.text
