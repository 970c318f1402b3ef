"""The run folder of a calibration of cases. Each finished block is a file."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.flags import REMARKS, Flag
from torchrace.cases import data, sampling
from torchrace.cases.data import Cases
from torchrace.cases.fits import UNFITTED, CaseFits, Common, Finished
from torchrace.cases.sharing import loadings, with_tails
from torchrace.engine.folder import RunFolder
from torchrace.problem.arrays import SavedProblem


def spans(manifest: dict[str, Any]) -> list[slice]:
    """The cases of each block."""
    count, size = manifest["cases"]["count"], manifest["cases"]["block"]
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _file(span: slice) -> str:
    return f"cases/{span.start:07d}.npz"


def _limits(folder: RunFolder) -> str:
    settings = folder.manifest.get("settings", {})
    return json.dumps({k: v for k, v in settings.items() if k.startswith("calibrate.")})


def save_block(folder: RunFolder, span: slice, finished: Finished) -> None:
    arrays = {name: tensor.numpy() for name, tensor in trialwise.flatten(finished).items()}
    folder.write(_file(span), arrays | {"limits": np.array(_limits(folder))})


def load_block(folder: RunFolder, span: slice) -> Finished | None:
    """None if it is missing or damaged, or was fitted under other limits."""
    if (arrays := folder.read(_file(span))) is None or str(arrays["limits"]) != _limits(folder):
        return None
    tensors = {name: torch.from_numpy(each) for name, each in arrays.items() if name != "limits"}
    return trialwise.rebuild(Finished, tensors)


def without_fits(cases: Cases, groups: int, flags: Tensor) -> Finished:
    """For the `[case]` causes."""
    local, common = len(cases.sharing.local), len(cases.sharing.shared) + len(cases.sharing.pooled)
    fits = CaseFits.blank(flags, local, common, groups, cases.data.observations.shape[1])
    return Finished(fits, fits.outputs.new_zeros(0, sampling.KEPT, local))


class SavedCases:
    """It never reads the recipe, and never runs a user's code."""

    def __init__(self, folder: RunFolder, cases: Cases | None = None) -> None:
        self.folder, self.path, self.manifest = folder, folder.path, folder.manifest
        self.name: str = self.manifest["name"]
        self.setup = SavedProblem(folder.arrays("problem.npz"))
        self.prior = with_tails(self.setup.prior)
        self.cases = cases or Cases.from_arrays(folder.arrays(data.FILE))
        self.partial = ""
        whole = Finished.joined(map(self._block, spans(self.manifest)), len(self.cases.data))
        unknown = torch.full((whole.fits.coupling.shape[1],), math.nan, dtype=torch.float64)
        pooled = unknown[len(self.cases.sharing.shared) :]
        self.common = whole.common or Common(unknown, unknown, unknown.diag(), pooled, math.inf)
        self.fits, self.draws, self.rounds = whole.fits, whole.draws, whole.rounds

    def _block(self, span: slice) -> Finished:
        if (finished := load_block(self.folder, span)) is None:
            self.partial = "This report is partial: the calibration has not ended."
            waiting = torch.full((span.stop - span.start,), Flag.NOT_CONVERGED.value)
            return without_fits(self.cases, len(self.setup.forms.groups), waiting)
        if not self.folder.on_disk and self.manifest["kind"] != "campaign":
            self.folder.remove(_file(span))  # Nothing can read it again, and it doubles the memory.
        return finished

    @property
    def has_error_bars(self) -> bool:
        return bool(self.manifest["uncertainty"] != "none")

    @cached_property
    def flags(self) -> Flag:
        """Those of any case, and of what the cases have in common."""
        return Flag(int(np.bitwise_or.reduce(self.fits.flags.numpy())) | self.common.flags)

    @cached_property
    def reliable(self) -> Tensor:
        """`[case]`. No case is, if what they have in common is not."""
        spoiling = (self.fits.flags | self.common.flags) & (~REMARKS).value
        return (spoiling == 0) & self.has_error_bars

    @property
    def converged(self) -> Tensor:
        return (self.fits.flags | self.common.flags) & (UNFITTED | Flag.NOT_CONVERGED).value == 0

    @property
    def is_reliable(self) -> bool:
        if len(self.common.mean) and not self.partial:
            return not Flag(self.common.flags) & ~REMARKS
        return bool(self.reliable.all())

    @cached_property
    def entries(self) -> Tensor:
        """The places among the unknowns of the parameters that have a value for each case."""
        sharing, layout = self.cases.sharing, self.prior.layout
        moved = loadings(self.prior, sharing.local).any(0) | (len(sharing.shared) == 0)
        places = layout.split(torch.arange(layout.size)).values()
        return torch.cat(
            [each.flatten() for each in places if moved[each].any()] + [sharing.local[:0]]
        )

    def names_of(self, entries: Tensor) -> list[str]:
        layout = self.prior.layout
        places = layout.split(torch.arange(layout.size))
        return [name for name, each in places.items() if torch.isin(each, entries).any()]

    def physical(self, local: Tensor, common: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened `[case, local]` and `[common]` -> `[case, entry]` and `[n_u]`, or such draws."""
        prior, sharing = self.prior, self.cases.sharing
        u = prior.mean[self.entries] + local @ loadings(prior, sharing.local)[:, self.entries]
        shared = prior.mean + common[..., : len(sharing.shared)] @ loadings(prior, sharing.shared)
        bounds = trialwise.select(prior.bounds, self.entries)
        return bounds.to_physical(u) if bounds else u, prior.to_physical(shared)

    def whole(self, local: Tensor, shared: Tensor) -> Tensor:
        """Such draws as `[draw, case, n_u]`."""
        return shared[:, None].repeat(1, local.shape[1], 1).index_copy_(2, self.entries, local)

    @property
    def total_runs(self) -> int:
        return int(self.fits.runs.sum())

    @cached_property
    def estimates(self) -> tuple[Tensor, Tensor]:
        return self.physical(self.fits.estimate, self.common.estimate)

    @property
    def typical(self) -> Tensor:
        """`[n_u]`: the shared estimates, and the medians of the others."""
        local, shared = self.estimates
        return (
            shared.index_copy(0, self.entries, local.nanmedian(0).values)
            if local.numel()
            else shared
        )

    def noise_sd(self) -> dict[str, Any]:
        """By group, where it was estimated: one number if it is shared, and else one for each."""
        groups = zip(
            self.setup.forms.groups, self.setup.errors.statements, self.fits.noise_sd.T, strict=True
        )
        return {
            name: float(sd.nanmedian()) if self.cases.sharing.noise else self.cases.shaped(sd)
            for name, said, sd in groups
            if said.noise == "estimate"
        }

    def named(self, local: Tensor, shared: Tensor) -> dict[str, Any]:
        """Values as `physical` gives them, by name and with the cases in their own shape."""
        layout, found, first = self.prior.layout, self.prior.layout.named(shared.numpy()), 0
        for name in self.names_of(self.entries):
            shape = layout.shapes[name]
            part = local[..., first : (first := first + math.prod(shape))]
            found[name] = self.cases.shaped(part.reshape(*part.shape[:-1], *shape), local.ndim - 2)
        return found
