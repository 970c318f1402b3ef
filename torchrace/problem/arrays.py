"""The numbers of a problem as plain arrays, and back. The model is not among them."""

import json
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.noise import NoiseGroups
from torchrace.models.base import InitialState
from torchrace.models.forms import Forms
from torchrace.models.layout import Layout
from torchrace.problem.bounds import Bounds
from torchrace.problem.covariance import Covariance
from torchrace.problem.networks.directions import Tail
from torchrace.problem.networks.prior import NetworkPrior
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import Problem
from torchrace.storage import Arrays


def problem_arrays(problem: Problem) -> Arrays:
    prior = problem.prior
    tensors = {"observations": problem.observations, "prior_mean": prior.mean}
    parts: dict[str, Any] = {
        "prior": prior.covariance,
        "noise": problem.noise,
        "bounds": prior.bounds,
    }
    parts |= {"estimated": problem.noise_groups}
    optional = {"truth": problem.truth, "positions": problem.positions, "prior_start": prior.start}
    for prefix, part in (parts | {"state": problem.initial_state}).items():
        optional |= (
            {f"{prefix}_{f.name}": getattr(part, f.name) for f in fields(part)} if part else {}
        )
    tensors |= {name: value for name, value in optional.items() if value is not None}
    tensors |= {f"kept_{name}": value for name, value in problem.kept.items()}
    for index, network in enumerate(prior.networks.values()):
        tensors |= trialwise.flatten(network, f"network{index}.")
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    if prior.networks:
        arrays["networks"] = np.array(json.dumps(list(prior.networks)))
    return (
        arrays | problem.forms.to_arrays() | {"layout": np.array(json.dumps(prior.layout.shapes))}
    )


class Place(NamedTuple):
    group: str
    position: int  # within it
    label: str


class SavedProblem:
    def __init__(self, arrays: Arrays) -> None:
        self.tensors = saved = {
            name: torch.from_numpy(array)
            for name, array in arrays.items()
            if not name.startswith(("forms", "layout", "networks"))
        }
        self.kept = trialwise.under(saved, "kept_")
        self.forms = Forms.from_arrays(arrays)
        bounded = "bounds_lower" in saved
        self.prior = PriorMap(
            saved["prior_mean"],
            self._covariance("prior"),
            Layout.from_json(str(arrays["layout"])),
            Bounds(saved["bounds_lower"], saved["bounds_upper"], saved.get("bounds_spacing"))
            if bounded
            else None,
            saved.get("prior_start"),
            {
                name: self._network(i)
                for i, name in enumerate(json.loads(str(arrays.get("networks", "[]"))))
            },
        )
        self.noise, self.observations = self._covariance("noise"), saved["observations"]
        members = saved.get("estimated_members")
        self.noise_groups = None if members is None else NoiseGroups(members)
        state = saved.get("state_mean")
        self.initial_state = None if state is None else InitialState(state, saved["state_factor"])
        self.present = self.observations.isfinite().nonzero()[:, 0]

    def misfit(self, outputs: Tensor) -> Tensor:
        """`[..., n_d]` -> `[..., present]`; zero where an output is missing."""
        return self.noise.whiten((outputs - self.observations)[..., self.present].nan_to_num(0.0))

    def estimated_groups(self) -> dict[str, int]:
        """By name, one present observation of each group whose noise is estimated."""
        members = self.noise_groups.members if self.noise_groups else ()
        firsts = [int(row.argmax()) for row in members]
        return {self.places[self.present[first]].group: first for first in firsts}

    @cached_property
    def places(self) -> list[Place]:
        """Of each observation."""
        groups = self.forms.groups.items()
        return [
            Place(name, i, label) for name, form in groups for i, label in enumerate(form.labels())
        ]

    def describe_observation(self, present: int) -> str:
        group, index, label = self.places[self.present[present]]
        value, name = self.observations[self.present[present]], f"{label}, " * bool(label)
        return f"{group or 'observation'} {index + 1} ({name}index {index}, value {value:g})"

    def _network(self, index: int) -> NetworkPrior:
        saved = trialwise.under(self.tensors, f"network{index}.")
        heads = dict.fromkeys(name.split(".")[1] for name in saved if name.startswith("tails."))
        tails = {head: Tail(**trialwise.under(saved, f"tails.{head}.")) for head in heads}
        return NetworkPrior(saved["entries"], saved["coordinates"], saved["sd"], tails)

    def _covariance(self, prefix: str) -> Covariance:
        roots = (self.tensors.get(f"{prefix}_{name}") for name in ("root", "inverse_root"))
        return Covariance(self.tensors[f"{prefix}_sd"], *roots)
