"""Run a module for a whole batch: at once if that gives what plain calls do, else one by one."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from torchrace.errors import InputError, described, first_line, log, place_of
from torchrace.kernels.checking import outside_transforms
from torchrace.kernels.dispatch import transformed
from torchrace.kernels.draws import KEY_WORDS, Draws
from torchrace.models.base import Model
from torchrace.models.members import MemberModel
from torchrace.models.modules import FlatModule, Holder, lock
from torchrace.models.plain import PlainCall, Row, Trial, agree, seeds_of
from torchrace.models.reach import reachable
from torchrace.models.seeding import seeded

ROUNDING = 256  # units of the outputs' last place, by which another order of sums may differ
NUDGE, OVER_NUDGE = 16, 10  # the same of the values; and how much more than they rounding may do
_REMEDIES = {
    "control flow": "use `torch.where` in place of a branch on values, and steps of a fixed length",
    "item()": "keep values in tensors",
    "storage": "use torch in place of NumPy",
    "inplace": "build results with `torch.stack`, not in place",
    "requires_grad": "take derivatives with `torch.func`",
}
_MAKING = {"zeros", "ones", "empty", "full", "eye", "tensor", "clone"}


class _FreshForEach(TorchFunctionMode):
    """Under `vmap`, every member gets its own of a new tensor, and so may write into it."""

    def __init__(self, key: Tensor) -> None:
        super().__init__()
        self.key = key

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        fresh = name.removesuffix("_like").removeprefix("new_") in _MAKING
        return self.own(result) if fresh and (result.ndim or name != "tensor") else result

    def own(self, tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point() and not tensor.is_complex():
            return tensor
        return self.key.new_empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(
            tensor
        )


@dataclass
class AtOnce:
    """By `torch.vmap`."""

    plain: PlainCall
    keyed: bool  # it draws random numbers
    written: set[str]  # the module's own parts that it changes
    in_place: bool  # it writes into new tensors

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_holder"}

    def _fresh(self) -> Holder:
        """Its own values are NaN, so code that bypasses the member's fails the comparison."""
        module = self.plain.module
        return module.copy(self.plain.placement, torch.full((module.layout.size,), math.nan))

    @cached_property
    def _holder(self) -> Holder:
        return self._fresh()

    def __call__(self, rows: Row) -> Tensor:
        holder = outside_transforms(self._fresh) if self.written else self._holder

        def member(values: Tensor, inputs: Tensor, key: Tensor) -> Tensor:
            with ExitStack() as modes:
                key = key.to(holder.like.device)
                if self.in_place:
                    self._separate(holder, modes.enter_context(_FreshForEach(key)))
                if self.keyed:
                    modes.enter_context(Draws(key))
                inputs = holder.like(inputs).clone()
                outputs: Tensor = self.plain.module.call(holder, values, self.plain.action, inputs)
            return outputs

        with lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # still the faster way
            # The values are copied, since a module may clamp its parameters in place.
            outputs: Tensor = torch.vmap(member)(rows.values.clone(), *rows[1:])
        return outputs

    def part(self, rows: Row, members: slice) -> Tensor:
        return self(rows.at(members))

    def _separate(self, holder: Holder, mode: _FreshForEach) -> None:
        for prefix, module in holder.named_modules() if self.written else ():
            for table in (module._buffers, vars(module)):
                for name, value in list(table.items()):
                    if isinstance(value, Tensor) and f"{prefix}.{name}" in self.written:
                        table[name] = mode.own(value)


class Batcher:
    """It finds its way on the first batch, at the price of one plain run or a few."""

    def __init__(self, plain: PlainCall, subject: str, workers: int = 1) -> None:
        self.plain, self.subject, self.workers = plain, subject, workers
        self.ways: dict[tuple[torch.device, torch.dtype], tuple[AtOnce | None, MemberModel]] = {}
        self.first_error, self.width = "", 1
        self.random = False  # as far as it has seen
        self.epsilon = 0.0  # of the precision that it last ran in

    def __call__(self, rows: Row) -> Tensor:
        """`[count, m]`, placed like the values. A member that raises an error gets NaN."""
        like, followed = rows.values, transformed(*rows) or rows.values.requires_grad
        if (like.device, like.dtype) not in self.ways and followed:
            outside_transforms(lambda: self(Row(*map(_plain, rows)).at(slice(1))))
        with lock:
            if (like.device, like.dtype) not in self.ways and not followed:
                return self._first(rows).to(like.device)
            at_once, members = self.ways.get((like.device, like.dtype), (None, None))
            if followed and at_once:
                return at_once(rows).to(like.device)
            if rows.values.requires_grad and members and not transformed(*rows):
                return self._followed_in_turn(cast(PlainCall, members.runner), rows)
            if followed or members is None:
                raise NotImplementedError(f"autograd cannot follow {self.subject}")
            self.first_error = ""
            if at_once is None:
                return self._in_turn(members, rows)
            return bisected(partial(at_once.part, rows), len(like), self._failed).to(like.device)

    def _followed_in_turn(self, plain: PlainCall, rows: Row) -> Tensor:
        def member(values: Tensor, inputs: Tensor, key: Tensor) -> Any:
            holder = plain.module.copy(plain.placement, values)
            with seeded(int(seeds_of(key)), plain.module.copier.generators):
                return plain.module.call(holder, values, plain.action, holder.like(inputs))

        return torch.stack(list(map(member, *rows))).to(rows.values.device)

    def _failed(self, error: BaseException) -> int:
        self.first_error = self.first_error or described(error)
        return self.width

    def _in_turn(self, members: MemberModel, rows: Row) -> Tensor:
        given = torch.cat([rows.values.double(), rows.inputs.double()], 1)
        outputs = members.run(given, seeds_of(rows.key)[:, None])
        self.first_error = self.first_error or members.first_error
        return outputs

    def _first(self, rows: Row) -> Tensor:
        """The first member that runs shows what the module needs."""
        self.first_error, count = "", len(rows.values)
        for index in range(count):
            try:
                plain, trial = self.plain.placed(rows.at(index))
            except (InputError, torch.OutOfMemoryError):
                raise
            except (Exception, SystemExit) as error:
                self._failed(error)
                continue
            lost = rows.values.new_full((index, len(trial.outputs)), math.nan).double()
            return torch.cat([lost, self._decided(plain, trial, rows.at(slice(index, None)))])
        return rows.values.new_full((count, self.width), math.nan)

    def _decided(self, plain: PlainCall, trial: Trial, rows: Row) -> Tensor:
        like, members = rows.values, MemberModel(plain, self.workers)
        self.width = members.outputs = len(trial.outputs)
        self.random |= bool(trial.generators)
        self.epsilon = trial.holder.like.epsilon
        if trial.holder.like.device != like.device:
            log.warning(
                "%s fails on %s, so it runs on %s; make its constants buffers",
                self.subject,
                like.device,
                trial.holder.like.device,
            )
        found = self._at_once(plain, trial, rows)
        self.ways[like.device, like.dtype] = (None if isinstance(found, str) else found[0]), members
        if not isinstance(found, str):
            return found[1].double().to(like.device)
        pool = "; or set model.workers" * (self.workers == 1)
        log.warning("%s runs member by member, which is slower: %s%s", self.subject, found, pool)
        rest = self._in_turn(members, rows.at(slice(1, None)))
        return torch.cat([trial.outputs[None].to(rest), rest])

    def _at_once(self, plain: PlainCall, trial: Trial, rows: Row) -> tuple[AtOnce, Tensor] | str:
        """A way that gives the plain call's outputs, and the batch's; or why there is none."""
        first, keyed = rows.at(0), bool(trial.generators)
        outside = [part.path for part in trial.changes if not part.own]
        if outside and not agree(plain.run(first)[0], trial.outputs):
            raise InputError(
                f"{self.subject} changes `{outside[0]}`, which lies outside it, so one run would "
                "affect the next; keep that in an attribute of the module"
            )
        expected, used = trial.outputs, trial.generators
        if used == {"torch"}:
            expected, used = plain.run(first, keyed=True)
        if used:
            return "it draws random numbers; to batch, draw with `torch.randn` or `torch.rand`"
        own = {part.path for part in trial.changes if part.own}
        reason = ""
        for in_place in (False, True)[bool(own) :]:
            at_once = AtOnce(plain, keyed, own, in_place)
            try:
                outputs = bisected(
                    partial(at_once.part, rows), len(rows.values), self._failed, True
                )
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                reason = _obstacle(error)
                continue
            reason = self._difference(plain, first, keyed, outputs[0], expected, trial)
            return reason or (at_once, outputs)
        return reason

    def _difference(
        self, plain: PlainCall, row: Row, keyed: bool, found: Tensor, expected: Tensor, trial: Trial
    ) -> str:
        """Chaos amplifies rounding, so a nudge of the values shows how much it may explain."""
        sizes = expected.double().cpu().abs().nan_to_num(0.0, 0.0)
        dtypes = (p.value.dtype for p in reachable(trial.holder) if isinstance(p.value, Tensor))
        last_place = max(
            torch.finfo(d).eps for d in (*dtypes, expected.dtype) if d.is_floating_point
        )
        rounding = ROUNDING * min(last_place, 1e-4) * (sizes + sizes.mean())
        if agree(found, expected, rounding):
            return ""
        if not agree(plain.run(row, keyed=keyed)[0], expected):
            self.random = True
            return "two plain calls differ; to follow the seed, draw with `torch.randn`"
        values, inputs = (
            part + NUDGE * last_place * (part.abs() + part.abs().mean()) for part in row[:2]
        )
        change = (
            (plain.run(Row(values, inputs, row.key), keyed=keyed)[0] - expected)
            .double()
            .abs()
            .cpu()
        )
        if agree(found, expected, rounding + OVER_NUDGE * (change + change.nanmean())):
            return ""
        return "under `torch.vmap` it gives other outputs; read its parameters from their modules"


def _plain(values: Tensor) -> Tensor:
    """Without what torch's transforms have wrapped around them."""
    while _functorch.is_functorch_wrapped_tensor(values):
        mapped = _functorch.is_batchedtensor(values)
        inner = _functorch.get_unwrapped(values)
        values = inner.select(_functorch.maybe_get_bdim(values), 0) if mapped else inner
    return values.detach()


def _obstacle(error: Exception) -> str:
    remedies = (remedy for words, remedy in _REMEDIES.items() if words in str(error))
    remedy = next(remedies, "rewrite that line so that `torch.vmap` takes it")
    return f"{first_line(error).split('. ')[0]}{place_of(error)}; to batch, {remedy}"


def bisected(
    run: Callable[[slice], Tensor],
    count: int,
    failed: Callable[[BaseException], int],
    first_runs: bool = False,
) -> Tensor:
    """`run` on all rows. After an error, on halves, until the rows that raise it are alone.

    Those get NaN; `failed` hears the error, and gives the likely width. If the first row is known
    to be sound, its error is raised.
    """

    def parts(start: int, stop: int) -> list[Tensor | int]:
        try:
            return [run(slice(start, stop))]
        except (InputError, torch.OutOfMemoryError):
            raise
        except (Exception, SystemExit) as error:
            if first_runs and (start, stop) == (0, 1):
                raise
            if stop - start <= 1:
                return [failed(error)]
        middle = 1 if first_runs and not start else (start + stop) // 2
        return parts(start, middle) + parts(middle, stop)

    found = parts(0, count)
    like = next((part for part in found if isinstance(part, Tensor)), None)
    if like is not None and len(found) == 1:
        return like
    lost = torch.empty(1, int(found[0])) if like is None else like[:1]
    return torch.cat(
        [p if isinstance(p, Tensor) else torch.full_like(lost, math.nan) for p in found]
    )


class RunsModule(Model):
    """A model that reports what its `Batcher` has found."""

    module: FlatModule
    batcher: Batcher

    @property
    def first_error(self) -> str:  # type: ignore[override]
        return self.batcher.first_error

    @property
    def epsilon(self) -> float:  # type: ignore[override]
        return self.batcher.epsilon or Model.epsilon

    def plain_run(self, values: Tensor, draws: Tensor) -> tuple[PlainCall, Row, float]:
        """A call in which the module meets its typical inputs, after this share of a spin-up."""
        return self.batcher.plain, Row(values[0], values[0, :0], values.new_ones(KEY_WORDS)), 0.0
