"""The numbers of a problem as plain arrays, and back. The model is not among them."""

import json

import numpy as np
import torch

from torchrace.models.layout import Layout
from torchrace.problem.bounds import Bounds
from torchrace.problem.covariance import Covariance
from torchrace.problem.prior import Prior
from torchrace.problem.problem import Problem
from torchrace.storage import Arrays


def problem_arrays(problem: Problem) -> Arrays:
    prior, model = problem.prior, problem.model
    tensors = {"observations": problem.observations, "prior_mean": prior.mean}
    parts = {"prior": prior.covariance, "noise": problem.noise, "bounds": prior.bounds}
    optional = {"truth": problem.truth, "positions": problem.positions, "prior_start": prior.start}
    for prefix, part in (parts | {"state": getattr(model, "initial_state", None)}).items():
        optional |= (
            {f"{prefix}_{name}": value for name, value in vars(part).items()} if part else {}
        )
    tensors |= {name: value for name, value in optional.items() if value is not None}
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    return arrays | {"layout": np.array(json.dumps(prior.layout.shapes))}


class SavedProblem:
    def __init__(self, arrays: Arrays) -> None:
        self.tensors = saved = {
            name: torch.from_numpy(array)
            for name, array in arrays.items()
            if array.dtype.kind != "U"
        }
        bounded = "bounds_lower" in saved
        self.prior = Prior(
            saved["prior_mean"],
            self._covariance("prior"),
            Layout.from_json(str(arrays["layout"])),
            Bounds(saved["bounds_lower"], saved["bounds_upper"]) if bounded else None,
            saved.get("prior_start"),
        )
        self.noise = self._covariance("noise")

    def _covariance(self, prefix: str) -> Covariance:
        roots = (self.tensors.get(f"{prefix}_{name}") for name in ("root", "inverse_root"))
        return Covariance(self.tensors[f"{prefix}_sd"], *roots)
