"""Run a module for a whole batch: at once if that gives what plain calls do, else one by one."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrace.errors import InputError, described, log
from torchrace.kernels.checking import outside_transforms
from torchrace.kernels.dispatch import transformed
from torchrace.models.at_once import bisected
from torchrace.models.base import Model
from torchrace.models.members import MemberModel
from torchrace.models.modules import FlatModule, lock
from torchrace.models.plain import PlainCall, Row, seeds_of
from torchrace.models.probe import Probe, Way
from torchrace.models.seeding import seeded
from torchrace.torch_internals import untransformed


class Batcher:
    """It probes the call on the first batch for each device and precision."""

    def __init__(self, plain: PlainCall, subject: str, workers: int = 1) -> None:
        self.plain, self.subject = plain, subject
        self.ways: dict[tuple[torch.device, torch.dtype], Way] = {}
        self.members = MemberModel(plain, workers)
        self.first_error, self.width = "", 1

    @property
    def random(self) -> bool:
        return any(way.random for way in self.ways.values())

    def __call__(self, rows: Row) -> Tensor:
        """`[count, m]`, placed like the values. A member that raises an error gets NaN."""
        like, followed = rows.values, transformed(*rows) or rows.values.requires_grad
        if (like.device, like.dtype) not in self.ways and followed:
            outside_transforms(
                lambda: self(Row(*(untransformed(part).detach() for part in rows)).at(slice(1)))
            )
        with lock:
            way = self.ways.get((like.device, like.dtype))
            if followed:
                return self._followed(way, rows).to(like.device)
            self.first_error = ""
            return (self._run(way, rows) if way else self._first(rows)).to(like.device)

    def _run(self, way: Way, rows: Row) -> Tensor:
        if way.at_once:
            return bisected(partial(way.at_once.part, rows), len(rows.values), self._failed)
        self.members.runner, self.members.outputs = way.plain, self.width
        given = torch.cat([rows.values.double(), rows.inputs.double()], 1)
        outputs = self.members.run(given, seeds_of(rows.key)[:, None])
        self.first_error = self.first_error or self.members.first_error
        return outputs

    def _followed(self, way: Way | None, rows: Row) -> Tensor:
        """Autograd is following, so errors are not caught, and no other process can help."""
        if way and way.at_once:
            return way.at_once(rows)
        if way is None or transformed(*rows):
            raise NotImplementedError(f"autograd cannot follow {self.subject}")
        plain = way.plain

        def member(values: Tensor, inputs: Tensor, key: Tensor) -> Any:
            holder = plain.module.copy(plain.placement, values)
            with seeded(int(seeds_of(key)), plain.module.copier.generators):
                return plain.module.call(holder, values, plain.action, holder.like(inputs))

        return torch.stack(list(map(member, *rows)))

    def _failed(self, error: BaseException) -> int:
        self.first_error = self.first_error or described(error)
        return self.width

    def _first(self, rows: Row) -> Tensor:
        """The first member that runs shows what the module needs."""
        for index in range(len(rows.values)):
            try:
                probe = Probe(self.plain, rows.at(index), self.subject)
            except (InputError, torch.OutOfMemoryError):
                raise
            except (Exception, SystemExit) as error:
                self._failed(error)
                continue
            outputs = self._settled(probe, rows.at(slice(index, None)))
            return torch.cat([outputs.new_full((index, self.width), math.nan), outputs])
        return rows.values.new_full((len(rows.values), self.width), math.nan)

    def _settled(self, probe: Probe, rows: Row) -> Tensor:
        like, device = rows.values, probe.first.holder.like.device
        self.width = len(probe.expected)
        if device != like.device:
            message = "%s fails on %s, so it runs on %s; make its constants buffers"
            log.warning(message, self.subject, like.device, device)
        way, outputs = probe.way(rows, self._failed)
        self.ways[like.device, like.dtype], outputs = way, outputs.double().to(like.device)
        if way.at_once:
            return outputs
        remedy = way.obstacle + ("; or set model.workers" if self.members.workers == 1 else "")
        log.warning("%s runs member by member, which is slower: %s", self.subject, remedy)
        return torch.cat([outputs, self._run(way, rows.at(slice(1, None)))])


class RunsModule(Model):
    """A model that reports what its `Batcher` has found."""

    module: FlatModule
    batcher: Batcher

    @property
    def first_error(self) -> str:  # type: ignore[override]
        return self.batcher.first_error

    @property
    def cheap(self) -> bool:
        return self.fused or all(way.at_once for way in self.batcher.ways.values())

    @property
    def epsilon(self) -> float:  # type: ignore[override]
        latest = next(reversed(self.batcher.ways.values()), None)
        return latest.epsilon if latest else Model.epsilon

    def plain_run(self, values: Tensor, draws: Tensor) -> tuple[PlainCall, Row, float]:
        return self.batcher.plain, Row.of(values[0]), 0.0
