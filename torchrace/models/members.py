"""Models that run one member at a time: in turn, on a pool, or on a cluster."""

import copy
import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrace.errors import RunError, log
from torchrace.models.base import Model
from torchrace.models.forms import Forms, Vector
from torchrace.models.layout import Layout
from torchrace.models.outcomes import FunctionRunner, Job, Outcome, Runner, require_keywords
from torchrace.models.parcels import pack
from torchrace.models.workers import Errand, run_apart, side_by_side


@dataclass(frozen=True)
class _Overheard(Forms):
    """It keeps the outputs that a runner hands it, as they are."""

    outputs: list[Any] = field(default_factory=list)

    def flat(self, outputs: Any) -> Vector:
        self.outputs.append(outputs)
        return np.zeros(1)


def _usable_cores() -> int:
    """A queue confines its job to some of the cores, on systems that can do that."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class MemberModel(Model):
    by_member = True

    def __init__(self, runner: Runner, workers: int) -> None:
        self.runner, self.workers, self.random = runner, workers, runner.random
        self._warned, self._token = False, uuid.uuid4().hex

    def name_parameters(self, names: Layout) -> None:
        self.runner.names = names

    def take_inputs(self, names: Layout) -> None:
        if isinstance(self.runner, FunctionRunner):
            require_keywords(self.runner.function, names)
        self.runner.inputs = names

    def expect(self, forms: Forms) -> None:
        self.forms = self.runner.forms = forms

    def returned(self, values: Tensor) -> Any:
        runner = copy.copy(self.runner)
        runner.forms = heard = _Overheard(self.forms.groups)
        if (outcome := runner(values.numpy(), 0)).outputs is None:
            raise RunError(outcome.error)
        return heard.outputs[-1]

    def outcomes(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        if self.mapper:
            yield from self.mapper(self.runner, jobs)
        elif self.workers == 1 and not self.runner.time_limit:
            yield from enumerate(self.runner(*job) for job in jobs)
        else:
            yield from self._pooled(jobs)

    def _pooled(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        errand = Errand(self._token, max(1, _usable_cores() // self.workers))
        parcel = pack(self.runner)

        def run(index: int, stop: threading.Event) -> Outcome:
            return run_apart(errand, parcel, jobs[index], stop.is_set)

        return side_by_side(run, range(len(jobs)), self.workers)

    def run(self, parameters: Tensor, draws: Tensor) -> Tensor:
        jobs = list(zip(parameters.detach().cpu().numpy(), draws[:, 0].tolist(), strict=True))
        good, errors = {}, {}
        for index, (outputs, error, _) in self.outcomes(jobs):
            if outputs is None:
                errors[index] = error
            elif len(outputs) != (self.outputs or len(outputs)):
                errors[index] = f"expected {self.outputs} outputs, got {len(outputs)}"
            else:
                good[index], self.outputs = outputs, len(outputs)
        first = errors[min(errors)].rstrip() if errors else ""
        self.first_error = first
        if self.outputs is None:
            raise RunError(f"every run of the model failed. The first error:\n{first}")
        if errors and good and not self._warned:
            self._warned = True
            log.warning("a member failed, and others may: %s", first.splitlines()[-1])
        table = np.full((len(jobs), self.outputs), np.nan)
        for index, outputs in good.items():
            table[index] = outputs
        return torch.from_numpy(table).to(parameters.device)
