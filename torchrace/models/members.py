"""Models that run one member at a time: in turn, on a pool, or on a cluster."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any

import loky
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrace.errors import RunError, log
from torchrace.models.base import Model
from torchrace.models.forms import Forms
from torchrace.models.guard import follow, lifeline
from torchrace.models.layout import Layout
from torchrace.models.outcomes import Outcome, Runner, run_packed
from torchrace.models.parcels import pack

Jobs = Sequence[tuple[NDArray[np.float64], int]]
# Runs the jobs somewhere, and yields each one's index and outcome as it ends.
Mapper = Callable[[Runner, Jobs], Iterator[tuple[int, Outcome]]]


class MemberModel(Model):
    mapper: Mapper | None = None  # a cluster's, in place of the local workers

    def __init__(self, runner: Runner, workers: int) -> None:
        self.runner, self.workers, self.random = runner, workers, runner.random
        self._warned, self._token = False, uuid.uuid4().hex

    def name_parameters(self, names: Layout) -> None:
        self.runner.names = names

    def expect(self, forms: Forms) -> None:
        self.forms = self.runner.forms = forms

    def outcomes(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        if self.mapper:
            yield from self.mapper(self.runner, jobs)
        elif self.workers == 1 and not self.runner.timeout:  # forking is safe in a worker only
            yield from enumerate(self.runner(*job) for job in jobs)
        else:
            yield from self._pooled(jobs)

    def _pooled(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        # Other arguments give new workers, which have today's folder, environment and imports.
        arguments = lifeline()[0], f"{self._token} {os.getcwd()}"
        threads = {"OMP_NUM_THREADS": str(max(1, loky.cpu_count() // self.workers))}
        pool: Any = loky.get_reusable_executor(
            self.workers,
            initializer=follow,
            initargs=arguments,
            env={name: os.environ.get(name, value) for name, value in threads.items()},
        )
        parcel = pack(self.runner)
        futures = {pool.submit(run_packed, parcel, *job): index for index, job in enumerate(jobs)}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        except loky.BrokenProcessPool:
            raise RunError(
                "a worker process died while running the model; a model that can crash its "
                'process is safer as model.kind = "command"'
            ) from None
        finally:
            if not all(future.done() for future in futures):
                pool.shutdown(wait=False, kill_workers=True)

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
