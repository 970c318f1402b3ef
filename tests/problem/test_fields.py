"""A map's prior has the correlations that were stated, which a dense matrix can check."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

import torchrace
from torchrace.problem.fields.cells import Listed
from torchrace.problem.fields.field import centres
from torchrace.problem.fields.grid import Torus
from torchrace.problem.fields.variogram import fitted_correlation
from torchrace.problem.problem import PLACES


def dense(positions, lengths, smoothness):
    d = cdist(positions / lengths, positions / lengths)
    if smoothness == math.inf:
        return np.exp(-(d**2) / 2)
    r = np.sqrt(2 * smoothness) * d + 1e-12
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * r**smoothness
        * special.kv(smoothness, r)
    )


@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=3),
    length=st.sampled_from([0.3, 2.0, 7.0]),
    smoothness=st.sampled_from([0.5, 1.0, 2.5, math.inf]),
    on_grid=st.booleans(),
)
def test_draws_and_products_have_the_stated_correlations(shape, length, smoothness, on_grid):
    spacing = torch.tensor([1.0, 2.0, 0.7]).double()[: len(shape)]
    lengths, positions = length * spacing.flip(0), centres(torch.tensor(shape), spacing)
    found = Listed.of(positions, lengths, smoothness)
    if on_grid:
        found = Torus.of(torch.tensor(shape), spacing, lengths, smoothness)
    some = torch.eye(len(positions)).double()[:5]
    np.testing.assert_allclose(
        found.times(some), dense(positions, lengths, smoothness)[:5], atol=0.03
    )
    draws = found.colour(randn(2, found.rank))
    torch.testing.assert_close(found.colour(found.whiten(draws)), draws, atol=0.02, rtol=0)


def test_a_root_gives_the_same_covariance_as_the_product():
    shape, ones = torch.tensor([4, 5]), torch.ones(2).double()
    for found in (
        Torus.of(shape, ones, 2 * ones, 0.5),
        Listed.of(centres(shape, ones), 2 * ones, 0.5),
    ):
        root = found.colour(torch.eye(found.rank).double())
        torch.testing.assert_close(root.T @ root, found.times(torch.eye(20).double()))


def test_realisations_show_their_lengths_and_their_smoothness():
    shape, ones = torch.tensor([40, 30]), torch.ones(2).double()
    torus = Torus.of(shape, ones, torch.tensor([9.0, 3.0]).double(), 1.5)
    lengths, smoothness = fitted_correlation(
        centres(shape, ones), torus.colour(randn(200, torus.rank))
    )
    assert (lengths.tolist(), smoothness) == (pytest.approx([9, 3], rel=0.15), 1.5)


def problem(data=(), **field):
    entry = {"mean": 2, "sd": 1, "shape": [6, 5], "length": 2} | field
    return torchrace.load_problem(
        model=lambda p: p["k"].ravel()[:3],
        prior={"parameters": {"k": {k: v for k, v in entry.items() if v is not None}}},
        data={"observations": [1, 2, 3], "noise_sd": 1} | dict(data),
    )


def test_a_lognormal_map_has_its_mean_and_its_sd_in_every_cell():
    prior = problem(distribution="lognormal", mean=np.arange(1, 31).reshape(6, 5)).prior
    draws = prior.to_physical(prior.sample(4000, torch.Generator().manual_seed(0)))
    assert draws.min() > 0
    np.testing.assert_allclose(draws.mean(0), np.arange(1, 31), atol=0.08)
    np.testing.assert_allclose(draws.std(0), 1, atol=0.12)


GIVEN = {"mean": None, "sd": None, "length": None, "shape": None}


@pytest.mark.parametrize(
    ("field", "data", "cause"),
    [
        ({"length": 0}, {}, r"k\.length: expected a positive"),
        ({"length": [1, 2, 3]}, {}, r"k\.length: .*each of the 2 axes"),
        ({"spacing": -1}, {}, r"k\.spacing: expected a positive"),
        ({"shape": None}, {}, "needs a `shape`"),
        ({"length": None}, {}, "shape does not apply without a length"),
        ({"shape": [10**5, 10**5]}, {}, "cells would fit"),
        ({}, {"positions": np.ones((3, 3))}, r"data\.positions: expected 2 coordinates"),
        ({}, {"positions": np.ones((4, 2))}, r"data\.positions: .*each of the 3"),
        (
            GIVEN | {"realisations": [np.ones((2, 2)), np.ones((2, 3))]},
            {},
            "realisations: .*one shape",
        ),
        (GIVEN | {"realisations": np.ones((3, 4))}, {}, "at least 10 maps"),
    ],
)
def test_a_bad_map_is_refused_with_its_key_and_its_cause(field, data, cause):
    with pytest.raises(torchrace.InputError, match=cause):
        problem(data, **field)


@pytest.mark.parametrize("saved", [False, True])
def test_named_positions_find_their_observations_in_any_order(tmp_path, saved):
    wells = pd.DataFrame({"x": [1.0, 2, 3], "y": [0.5, 1.5, 2.5]}, pd.Index(list("abc"), name="id"))
    given = wells.iloc[[2, 0, 1]]
    if saved:
        given.to_csv(given := tmp_path / "wells.csv")
    heads = pd.Series([1.0, 2, 3], wells.index)
    found = problem({"observations": heads, "positions": given}).kept[PLACES]
    assert found[:3, :2].tolist() == wells.to_numpy().tolist()
    # With as many days as wells, only the labels tell which axis the positions follow.
    daily = pd.DataFrame(np.ones((3, 3)), pd.date_range("2020-01-01", periods=3), wells.index)
    found = problem({"observations": daily, "positions": given}).kept[PLACES]
    assert found[:9, :2].tolist() == 3 * wells.to_numpy().tolist()
