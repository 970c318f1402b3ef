"""Examine a module's call once, and settle on one way to run it.

A plain call of a fresh copy is the definition. A faster way is taken only if it gives the same.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrace.errors import InputError, first_line, place_of
from torchrace.kernels.draws import RandomCalls
from torchrace.models.at_once import AtOnce, Failed, bisected
from torchrace.models.indexing import IndicesRehearsed
from torchrace.models.plain import PlainCall, Row, agree
from torchrace.models.reach import Snapshot, reachable

ROUNDING = 256
"""Another order of sums may change the outputs by so many units of their last place."""
COARSEST_PLACE = 1e-4
"""In half precision a last place is so large that it would excuse a real difference."""
NUDGE = 16
"""To see how much chaos amplifies rounding, the values move by so many units of the last place."""
OVER_NUDGE = 10
"""Rounding happens at every step, so it may do this many times as much as that one nudge."""
_REMEDIES = {
    "control flow": "use `torch.where` in place of a branch on values, and steps of a fixed length",
    "item()": "keep values in tensors",
    "storage": "use torch in place of NumPy",
    "inplace": "build results with `torch.stack`, not in place",
    "requires_grad": "take derivatives with `torch.func`",
}


@dataclass(frozen=True)
class Way:
    """How a call is run. Without `at_once`, members go one by one, and `obstacle` says why."""

    plain: PlainCall
    epsilon: float  # This is the last place of the precision that it runs in.
    random: bool
    at_once: AtOnce | None = None
    obstacle: str = ""


class Probe:
    """It begins with a plain call of one member's `row`, and raises that call's error."""

    def __init__(self, plain: PlainCall, row: Row, subject: str) -> None:
        self.plain, self.first = plain.placed(row)
        self.row, self.keyed = row, bool(self.first.generators)
        outside = [part.path for part in self.first.changes if not part.held]
        if outside and not agree(self.plain.run(row)[0], self.first.outputs):
            raise InputError(
                f"{subject} changes `{outside[0]}`, which lies outside it, so one run would "
                "affect the next; keep that in an attribute of the module"
            )
        # In a batch, torch's draws follow each member's key, so the reference needs those too.
        self.expected, self.unkeyed = self.first.outputs, self.first.generators
        if self.unkeyed == {"torch"}:
            self.expected, self.unkeyed = self.plain.run(row, keyed=True)

    def way(self, rows: Row, failed: Failed) -> tuple[Way, Tensor]:
        """The way, and the outputs of as many of the `rows` as it has run. Its own is the first."""
        way = Way(self.plain, self.first.holder.like.epsilon, self.keyed)
        obstacle = "it draws random numbers; to batch, draw with `torch.randn` or `torch.rand`"
        written = frozenset(part.path for part in self.first.changes if part.held)
        for in_place in () if self.unkeyed else (False, True)[bool(written) :]:
            guard = IndicesRehearsed(batched=True)
            at_once = AtOnce(self.plain, self.keyed, written, in_place, guard)
            try:
                outputs = bisected(partial(at_once.part, rows), len(rows.values), failed, True)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                obstacle = _obstacle(error)
                continue
            if self._matches(outputs[0]):
                at_once = replace(at_once, guard=guard if guard.varying else None)
                return replace(way, at_once=at_once), outputs
            obstacle = (
                "under `torch.vmap` it gives other outputs; read its parameters from their modules"
            )
            if not agree(self.plain.run(self.row, keyed=self.keyed)[0], self.expected):
                way = replace(way, random=True)
                obstacle = "two plain calls differ; to follow the seed, draw with `torch.randn`"
            break
        return replace(way, obstacle=obstacle), self.first.outputs[None]

    def impurity(self) -> str:
        """Why the call is no function of its arguments alone, which a kernel needs it to be."""
        module, row, changes = self.plain.module, self.row, self.first.changes
        if self.unkeyed:
            return "it draws random numbers other than by `torch.randn` or `torch.rand`"
        if changes and not self._never_reads_what_it_writes():
            return f"it changes `{changes[0].path.removeprefix('module.')}`"
        holder = module.blank(self.plain.placement)
        with RandomCalls(row.key.to(holder.like.device)):
            found = module.call(holder, row.values, self.plain.action, holder.like(row.inputs))
        if not self._matches(found.detach()):
            return "it keeps a state, or reads its parameters other than from their modules"
        return ""

    def _never_reads_what_it_writes(self) -> bool:
        """That is so of a normalised weight, for instance."""
        holder, changes = self.first.holder, self.first.changes
        if not all(part.held and isinstance(part.value, Tensor) for part in changes):
            return False
        before = Snapshot(holder)
        for tensor in (part.value for part in changes):
            if not tensor.is_floating_point() or not tensor.is_contiguous():
                return False
            tensor.detach().fill_(math.nan)
        again = self.plain.run(self.row, holder)[0]
        return agree(again, self.first.outputs) and not before.changes(False)

    def _matches(self, found: Tensor) -> bool:
        """Whether rounding explains how `found` differs from the plain call's outputs."""
        expected, row = self.expected, self.row
        sizes = expected.double().cpu().abs().nan_to_num(0.0, 0.0)
        tensors = (p.value for p in reachable(self.first.holder) if isinstance(p.value, Tensor))
        floating = (tensor for tensor in (*tensors, expected) if tensor.is_floating_point())
        last_place = max(torch.finfo(tensor.dtype).eps for tensor in floating)
        rounding = ROUNDING * min(last_place, COARSEST_PLACE) * (sizes + sizes.mean())
        if agree(found, expected, rounding):
            return True
        if not agree(self.plain.run(row, keyed=self.keyed)[0], expected):
            return False
        values, inputs = (x + NUDGE * last_place * (x.abs() + x.abs().mean()) for x in row[:2])
        nudged = self.plain.run(Row(values, inputs, row.key), keyed=self.keyed)[0]
        change = (nudged - expected).double().abs().cpu()
        return agree(found, expected, rounding + OVER_NUDGE * (change + change.nanmean()))


def _obstacle(error: Exception) -> str:
    remedies = (remedy for words, remedy in _REMEDIES.items() if words in str(error))
    remedy = next(remedies, "rewrite that line so that `torch.vmap` takes it")
    return f"{first_line(error).split('. ')[0]}{place_of(error)}; to batch, {remedy}"
