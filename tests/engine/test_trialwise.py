from dataclasses import dataclass

import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st
from torch import Tensor

from torchrace import trialwise


@dataclass
class Inner:
    values: Tensor
    count: int


@dataclass
class Outer:
    points: Tensor
    inner: Inner | None = None
    extra: Tensor | None = None


@given(rows=st.lists(st.integers(0, 4), max_size=6), nested=st.booleans())
def test_selected_trials_come_back_from_their_saved_form(rows, nested):
    whole = Outer(randn(5, 2), Inner(randn(5, seed=1), 7) if nested else None)
    found = trialwise.rebuild(Outer, trialwise.flatten(trialwise.select(whole, rows)))
    assert torch.equal(found.points, whole.points[rows])
    assert found.extra is None
    if nested:
        assert torch.equal(found.inner.values, whole.inner.values[rows])
        assert (type(found.inner.count), found.inner.count) == (int, 7)
    else:
        assert found.inner is None


def test_a_moved_state_is_a_copy():
    state = {"points": torch.zeros(2)}
    trialwise.moved(state, "cpu")["points"].add_(1)
    assert state["points"].tolist() == [0, 0]


def test_placed_trials_get_zeros_for_what_they_lack():
    whole = Outer(torch.ones(3, 1), extra=torch.ones(3))
    part = Outer(torch.full((1, 2), 2.0), Inner(torch.tensor([5.0]), 7))
    found = trialwise.placed(whole, torch.tensor([1]), part, 3)
    assert found.points.tolist() == [[1, 0], [2, 2], [1, 0]]
    assert (found.inner.values.tolist(), found.inner.count) == ([0, 5, 0], 7)
    assert found.extra.tolist() == [1, 0, 1]
