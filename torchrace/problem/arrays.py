"""The numbers of a problem as plain arrays, and back. The model is not among them."""

import json
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.datafiles.labelled import Axis
from torchrace.models.base import InitialState
from torchrace.models.forms import Forms
from torchrace.models.layout import Layout
from torchrace.noise.covariance import Covariance
from torchrace.noise.errors import Errors
from torchrace.problem.blocks import Block
from torchrace.problem.bounds import Bounds
from torchrace.problem.fields.cells import Listed
from torchrace.problem.fields.field import Field
from torchrace.problem.fields.grid import Torus
from torchrace.problem.networks.directions import Tail
from torchrace.problem.networks.prior import NetworkPrior
from torchrace.problem.networks.weight_norm import Norms
from torchrace.problem.prior import PriorMap
from torchrace.problem.problem import CLOCK, TIMES, Problem
from torchrace.storage import Arrays

Part = TypeVar("Part")


def problem_arrays(problem: Problem) -> Arrays:
    prior = problem.prior
    parts = {"bounds": prior.bounds, "state": problem.initial_state}
    loose = {"truth": problem.truth, "positions": problem.positions, "prior_start": prior.start}
    tensors = trialwise.flatten(loose | {"prior_mean": prior.mean})
    for prefix, part in parts.items():
        tensors |= trialwise.flatten(part or {}, f"{prefix}_")
    tensors |= {f"kept_{name}": value for name, value in problem.kept.items()}
    for index, block in enumerate(prior.blocks):
        tensors |= trialwise.flatten(block, f"block{index}.")
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays |= problem.errors.to_arrays()
    arrays["blocks"] = np.array(json.dumps([block.name for block in prior.blocks]))
    return (
        arrays | problem.forms.to_arrays() | {"layout": np.array(json.dumps(prior.layout.shapes))}
    )


def time_axis(kept: dict[str, Tensor]) -> Axis | None:
    """That of a path, with dates if its times were dates. Cases with their own times have none."""
    if (times := kept.get(TIMES)) is None or times.ndim > 1:
        return None
    if CLOCK not in kept:
        return Axis("time", times.numpy())
    origin, unit = kept[CLOCK].tolist()
    return Axis("time", ((times * unit).round().long() + origin).numpy().astype("datetime64[us]"))


def with_times(forms: Forms, kept: dict[str, Tensor]) -> Forms:
    """The groups of a path, labelled by its times."""
    if (axis := time_axis(kept)) is None:
        return forms
    count = len(kept[TIMES])
    return Forms(
        {
            name: form.along(count, count, axis) if form.shape[:1] == (count,) else form
            for name, form in forms.groups.items()
        }
    )


class Place(NamedTuple):
    group: str
    position: int  # This counts within the group.
    label: str


class SavedProblem:
    def __init__(self, arrays: Arrays) -> None:
        self.tensors = saved = {
            name: torch.from_numpy(array)
            for name, array in arrays.items()
            if not name.startswith(("forms", "layout", "blocks", "statements"))
        }
        self.kept = trialwise.under(saved, "kept_")
        self.forms = Forms.from_arrays(arrays)
        bounded = "bounds_lower" in saved
        self.prior = PriorMap(
            saved["prior_mean"],
            [self._block(*pair) for pair in enumerate(json.loads(str(arrays["blocks"])))],
            Layout.from_json(str(arrays["layout"])),
            Bounds(saved["bounds_lower"], saved["bounds_upper"], saved.get("bounds_spacing"))
            if bounded
            else None,
            saved.get("prior_start"),
        )
        self.errors = Errors.from_tensors(saved, str(arrays.get("statements", "[]"))).stated_for(
            self.forms
        )
        state = saved.get("state_mean")
        self.initial_state = None if state is None else InitialState(state, saved["state_factor"])

    @cached_property
    def timed_forms(self) -> Forms:
        return with_times(self.forms, self.kept)

    @cached_property
    def places(self) -> list[Place]:
        """Of each observation."""
        groups = self.forms.groups.items()
        return [
            Place(name, i, label) for name, form in groups for i, label in enumerate(form.labels())
        ]

    def describe_observation(self, present: int) -> str:
        place = int(self.errors.present[present])
        group, span = next(item for item in self.forms.slices().items() if place < item[1].stop)
        index = place - span.start
        label = self.forms.groups[group].label(index)
        value = self.errors.anchors[self.errors.present[present]]
        name = f"{label}, " if label else ""
        return f"{group or 'observation'} {index + 1} ({name}index {index}, value {value:g})"

    def _block(self, index: int, name: str) -> Block:
        saved = trialwise.under(self.tensors, f"block{index}.")
        if not name:
            return trialwise.rebuild(Block, saved)
        if "positions" in saved:
            kinds = {"covariance": Covariance, "torus": Torus, "listed": Listed}
            found = ((key, kind, trialwise.under(saved, f"{key}.")) for key, kind in kinds.items())
            parts: dict[str, Any] = {key: kind(**given) for key, kind, given in found if given}
            parts |= {key: value for key, value in saved.items() if "." not in key}
            return Field(parameter=name, **parts)

        def each(kind: type[Part], key: str) -> dict[str, Part]:
            heads = dict.fromkeys(field.split(".")[0] for field in trialwise.under(saved, key))
            return {head: kind(**trialwise.under(saved, f"{key}{head}.")) for head in heads}

        fields: dict[str, Any] = {"tails": each(Tail, "tails."), "norms": each(Norms, "norms.")}
        fields |= {k: v if v.ndim else float(v) for k, v in saved.items() if "." not in k}
        covariance = Covariance(**trialwise.under(saved, "covariance."))
        return NetworkPrior(network=name, covariance=covariance, **fields)
