import math

import numpy as np
import pytest
import torch
from helpers import QUIET, Linear, randn, seeded
from hypothesis import given
from hypothesis import strategies as st

import torchrace
from torchrace.methods import algebra, enhancements, ensemble, localization
from torchrace.methods.catalogue import METHODS
from torchrace.methods.esmda import Esmda
from torchrace.methods.etki import Etki
from torchrace.methods.uki import Uki

VALUES = {
    "exact_moments": True,
    "initial_spread": 0.5,
    "inflation": 0.2,
    "additive_inflation": 0.1,
    "misfit_controller": True,
    "nesterov": True,
    "localization": 1.0,
    "nice": True,
}


@pytest.mark.parametrize("name", METHODS)
def test_every_option_either_acts_or_is_refused(name):
    tables = Linear().tables() | {"positions": {"unknowns": [0, 1, 2], "data": [0, 1, 2, 3, 4]}}
    tables["data"]["noise_sd"] = 0.2
    # On a linear model, a full IEKF step forgets the ensemble that it started from.
    linear = tables["model"]["function"]
    tables["model"]["function"] = lambda u: linear(u.sinh())

    def ensemble(**option):
        method, limit = {"name": name, **option}, {"max_iterations": 3}
        return torchrace.calibrate(method=method, target=0, calibrate=limit, **tables).ensemble["u"]

    plain = ensemble()
    for key, value in VALUES.items():
        if key in METHODS[name].options():
            assert not np.allclose(ensemble(**{key: value}), plain), key
        else:
            with pytest.raises(torchrace.InputError, match=f"{key} does not apply to {name}: "):
                ensemble(**{key: value})


@given(members=st.integers(2, 12), unknowns=st.integers(1, 8))
def test_an_exact_ensemble_has_exact_moments(members, unknowns):
    (points,) = algebra.exact_normal((1, members, unknowns), seeded(), torch.device("cpu"))
    rank = min(members - 1, unknowns)
    values = torch.linalg.eigvalsh(torch.atleast_2d(points.T.cov()))[-rank:]
    assert points.mean(0).abs().max() < 1e-9
    torch.testing.assert_close(values, torch.full_like(values, unknowns / rank))


def test_inflation_widens_by_the_stated_amount_and_keeps_the_mean():
    points = randn(1, 20_000, 2) + 3
    wider = enhancements.inflate(points, 0.5, 2.0, seeded(1))
    torch.testing.assert_close(wider.mean(1), points.mean(1))
    assert wider.var(1)[0].tolist() == pytest.approx([1.5**2 + 2**2] * 2, rel=0.04)


def test_the_misfit_step_follows_its_definition():
    misfits, finite = 5 * randn(1, 8, 3), torch.ones(1, 8, dtype=torch.bool)
    halved = (misfits[0].numpy() ** 2).sum(1) / 2
    expected = max(3 / (2 * halved.mean()), math.sqrt(3 / (2 * halved.var(ddof=1))))
    assert enhancements.misfit_step(misfits, finite, torch.zeros(1)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "method", [Etki(exact_moments=True, misfit_controller=True), Uki(misfit_controller=True)]
)
def test_controlled_steps_use_the_data_exactly_once(method):
    linear = Linear()
    state, steps = linear.run(method, 1, 8), 1
    while not state.completed:
        state, steps = method.tell(state, linear.misfits(method.ask(state)), seeded()), steps + 1
    assert steps > 1
    torch.testing.assert_close(method.estimate(state)[0], linear.posterior(1, 1)[0])


def test_nesterov_momentum_follows_its_recurrence():
    theta, nudges = torch.ones(1).double(), []
    for _ in range(3):
        nudged, theta = enhancements.nesterov(torch.ones(1, 1, 1), torch.zeros(1, 1, 1), theta)
        nudges.append(float(nudged) - 1)
    assert nudges == pytest.approx([0, 0.28175, 0.43404], abs=1e-5)  # FISTA's coefficients


def test_nice_spends_its_allowance_and_comes_closer_to_the_truth():
    truth = torch.exp(-(torch.arange(40.0) - torch.arange(40.0)[:, None]).abs() / 3).double()
    sample = (randn(15, 40) @ torch.linalg.cholesky(truth).T).T.cov()
    (corrected,) = localization.nice(sample[None], torch.full((1, 1, 1), 15.0))
    scales = sample.diagonal().outer(sample.diagonal()).sqrt()
    allowance = (1 - (sample / scales) ** 2).norm() / math.sqrt(15)
    assert ((sample - corrected) / scales).norm() == pytest.approx(allowance)
    assert (corrected - truth).norm() < 0.75 * (sample - truth).norm()


def test_localization_lets_a_small_ensemble_fit_many_sites():
    methods = [
        {"name": "teki", "label": label, "ensemble_size": 20, "inflation": 0.2, **options}
        for label, options in (("plain", {}), ("localized", {"localization": 4.0}))
    ]
    race = {"targets": [1.3], "max_iterations": 15}
    result = torchrace.race("l96_grid", trials=5, methods=methods, race=race, report=QUIET)
    plain, localized = result.scores
    assert localized.failures == 0
    assert localized.cost_mean < plain.cost_mean / 2


@pytest.mark.slow
def test_localization_wins_with_400_unknowns():
    race = torchrace.race("l96_400", trials=4, report=QUIET)
    best = {score.method: score for score in race.scores if score.optimal}
    assert best["localized teki"].failures == 0
    assert best["localized teki"].ensemble_size <= 100
    assert best["localized teki"].cost_mean < best["uki"].cost_mean / 2
    assert best["auto"].cost_mean <= best["localized teki"].cost_mean


@pytest.mark.parametrize("options", [{"localization": 3.0}, {"nice": True}])
def test_blocks_give_the_update_of_the_full_matrix(options, monkeypatch):
    points, misfits = randn(2, 12, 150), randn(2, 12, 9, seed=1)
    method = Esmda(positions=10 * randn(159, 2), **options)
    state = ensemble.EnsembleState(points, torch.zeros(2))
    full = method.tell(state, misfits, seeded()).ensemble
    monkeypatch.setattr(ensemble, "MOST_DENSE", 10)
    monkeypatch.setattr(localization, "ENTRIES_AT_ONCE", 1)
    torch.testing.assert_close(method.tell(state, misfits, seeded()).ensemble, full)
