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


def test_a_moved_state_is_a_copy_and_blocks_join_in_order():
    state = {"points": torch.zeros(2)}
    trialwise.moved(state, "cpu")["points"].add_(1)
    assert trialwise.joined([state, {"points": torch.ones(1)}])["points"].tolist() == [0, 0, 1]
