"""Which device a study runs on."""

from typing import NamedTuple, Self

from torchrace.engine.plan import Plan
from torchrace.errors import log
from torchrace.kernels import dispatch
from torchrace.models.base import Model

SMALL_BATCH_BYTES = 2**24
"""A batch that takes less memory stays in the CPU's caches. An operation on it takes about as long
there as it takes to start one on a GPU."""


class Work(NamedTuple):
    """How much a job has to do at one time."""

    runs: int
    values: int  # One run has so many parameters and outputs.

    @classmethod
    def of(cls, plan: Plan, cases: int, unknowns: int, outputs: int) -> Self:
        members = sum(max(entry.sizes) for entry in plan.entries)
        return cls(cases * plan.trials * members, unknowns + outputs)


def device_for(model: Model, name: str, work: Work | None = None) -> tuple[str, str]:
    """The device, and why "auto" has left a GPU unused."""
    device = dispatch.choose_device(name).type
    if name != "auto" or device == "cpu":
        return device, ""
    if model.by_member or not model.runnable:
        return "cpu", "the model runs outside torch"
    if work and work.runs * model.run_bytes(work.values) < SMALL_BATCH_BYTES:
        return "cpu", f"batches of about {work.runs:,} runs of this model are too small to gain"
    if (ode := model.dynamics) is None or not ode.fused or ode.backend == "triton":
        return device, ""
    if ode.backend != "auto":
        return "cpu", "`model.backend` asks for its kernel"
    if obstacle := dispatch.gpu_obstacle(ode.system, ode.dtype):
        return "cpu", f"only it has a fused kernel for this model ({obstacle})"
    return device, ""


def announced(device: str, reason: str) -> str:
    if reason:
        log.info('using the CPU, since %s; device "cuda" would take the GPU', reason)
    return device
