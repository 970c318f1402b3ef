"""Checkpoints with more than weights in them, and modules that Python cannot pickle."""

import argparse
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from torchrace import InputError
from torchrace.models.copies import Copier
from torchrace.models.parcels import pack
from torchrace.recipe import checkpoints

save_model = pytest.importorskip("safetensors.torch").save_model
INPUTS = torch.linspace(0, 1, 6).view(3, 2)


def network():
    return nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 2))


def loaded(net, file):
    net.load_state_dict(checkpoints.state_for(checkpoints.read(Path(file)), net.state_dict()))
    return net


class Maker:
    def __reduce__(self):
        return pickle.loads, (pickle.dumps("never built"),)


def test_whatever_stands_beside_the_weights_is_skipped(monkeypatch):
    others = {"loss": np.float32(1), "curve": np.ones(3), "options": argparse.Namespace(a=1)}
    others |= {"folder": Path(os.curdir), "code": Maker()}
    torch.save({"state_dict": (net := network()).state_dict()} | others, "last.pt")
    assert torch.equal(loaded(network(), "last.pt")(INPUTS), net(INPUTS))
    assert checkpoints.read(Path("last.pt"))["code"] != "never built"


def test_a_whole_pickled_module_is_still_refused():
    torch.save(network(), "whole.pt")
    with pytest.raises(InputError, match="holds no state_dict"):
        checkpoints.read(Path("whole.pt"))


def test_tied_weights_load_from_safetensors():
    saved, fresh = network(), network()
    for net in (saved, fresh):
        net[2].weight = net[0].weight
    save_model(saved, "tied.safetensors")
    assert torch.equal(loaded(fresh, "tied.safetensors")(INPUTS), saved(INPUTS))


def test_an_exported_program_is_packed_with_its_weights():
    program = torch.export.export(net := network(), (INPUTS,)).module()
    again = pickle.loads(pack(pickle.loads(pack(Copier(program)()))))
    assert torch.equal(Copier(again)()(INPUTS), net(INPUTS))
    assert list(again.state_dict()) == list(net.state_dict())


def test_an_attribute_that_cannot_be_pickled_only_matters_if_it_is_used():
    net = network()
    net.batches = (index for index in range(3))
    again = pickle.loads(pack(Copier(net)()))
    assert torch.equal(again(INPUTS), net(INPUTS))
    with pytest.raises(RuntimeError, match="uses `batches`, which cannot be pickled"):
        next(again.batches)
