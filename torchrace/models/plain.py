"""The definition of a module's run: a plain call of a fresh copy that has the member's values."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.errors import InputError
from torchrace.kernels.draws import KEY_WORDS, WORDS, RandomCalls
from torchrace.models.forms import UNKNOWN, Forms
from torchrace.models.indexing import IndicesRehearsed
from torchrace.models.layout import NO_INPUTS, Layout
from torchrace.models.modules import Action, FlatModule, Holder, Placement, lock
from torchrace.models.outcomes import Outcome, attempt
from torchrace.models.reach import Part, Snapshot
from torchrace.models.seeding import seeded


class Row(NamedTuple):
    """One member; or several, with a first dimension more."""

    values: Tensor  # [n_u]
    inputs: Tensor  # [k], such as an initial state
    key: Tensor  # [2], see `RandomCalls`

    @classmethod
    def of(cls, values: Tensor, inputs: Tensor | None = None) -> Self:
        """One member with a fixed key, for a call that is no part of a batch."""
        return cls(values, values[:0] if inputs is None else inputs, values.new_ones(KEY_WORDS))

    def at(self, members: int | slice) -> "Row":
        return Row(*(part[members] for part in self))


def keys_of(seeds: Tensor) -> Tensor:
    """`[count]` -> `[count, 2]`."""
    return torch.stack([seeds // WORDS, seeds % WORDS], 1).double()


def seeds_of(keys: Tensor) -> Tensor:
    return keys[..., 0].long() * WORDS + keys[..., 1].long()


class Watched(NamedTuple):
    """A call, and what else it did."""

    outputs: Tensor  # [m]
    holder: Holder  # This is the copy as the call has left it.
    changes: list[Part]
    generators: set[str]  # `seeded` describes these.


@dataclass
class PlainCall:
    """It is a `Runner` too, whose parameters are a row's values and then its inputs."""

    module: FlatModule
    action: Action  # It maps a holder and the [k] inputs to [m] outputs.
    placement: Placement = Placement()
    names: Layout | None = None
    forms: Forms = UNKNOWN
    inputs: Layout = NO_INPUTS
    time_limit, random = None, True
    starts_process: ClassVar[bool] = False

    def run(
        self, row: Row, holder: Holder | None = None, keyed: bool = False
    ) -> tuple[Tensor, set[str]]:
        """If `keyed`, torch's draws are those that the member gets in a batch."""
        with lock, seeded(int(seeds_of(row.key)), self.module.copier.generators) as used:
            holder = self.module.copy(self.placement, row.values) if holder is None else holder
            key = row.key.to(holder.like.device)
            with (
                IndicesRehearsed(batched=False) if key.is_cuda else nullcontext(),
                RandomCalls(key) if keyed else nullcontext(),
            ):
                outputs = holder(self.action, holder.like(row.inputs).clone())
        return outputs.detach(), used

    def watched(self, row: Row) -> Watched:
        before = Snapshot(holder := self.module.copy(self.placement, row.values))
        outputs, used = self.run(row, holder)
        return Watched(outputs, holder, before.changes(), used)

    def placed(self, row: Row) -> tuple[Self, Watched]:
        """In the first placement that works. Otherwise the error is that of the module as it is."""
        errors: dict[Placement, Exception] = {}
        for placement in self.module.placements(row.values):
            if placement.grad and not any("grad" in str(error) for error in errors.values()):
                break
            call = replace(self, placement=placement)
            try:
                return call, call.watched(row)
            except (InputError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                errors[placement] = error
                if not isinstance(error, RuntimeError | TypeError | ValueError | AssertionError):
                    break  # No placement causes any other kind of error.
        raise errors.get(Placement(self.module.holder.like.device), next(iter(errors.values())))

    def __call__(self, parameters: NDArray[np.float64], seed: int) -> Outcome:
        values, inputs = torch.tensor(parameters).tensor_split([self.module.width])
        row = Row(values, inputs, keys_of(torch.tensor([seed]))[0])
        return attempt(lambda: self.run(row)[0].double().cpu().numpy())


def agree(found: Tensor, expected: Tensor, tolerance: Tensor | float = 0.0) -> bool:
    found, expected = found.double().cpu(), expected.double().cpu()
    if found.shape != expected.shape:
        return False
    failed = ~found.isfinite() & ~expected.isfinite()
    return bool((failed | ((found - expected).abs() <= tolerance)).all())
