"""Which device a study runs on."""

from torchrace.errors import log
from torchrace.kernels import dispatch
from torchrace.models.base import Model


def device_for(model: Model, name: str) -> tuple[str, str]:
    """The device, and why "auto" has left a GPU unused."""
    device = dispatch.choose_device(name).type
    if name != "auto" or device == "cpu":
        return device, ""
    if model.by_member or not model.runnable:
        return "cpu", "the model runs outside torch"
    if (ode := model.dynamics) is None or not ode.fused or ode.backend == "triton":
        return device, ""
    if ode.backend != "auto":
        return "cpu", "`model.backend` asks for its kernel"
    if obstacle := dispatch.gpu_obstacle(ode.system, ode.dtype):
        return "cpu", f"only it has a fused kernel for this model ({obstacle})"
    return device, ""


def announced(device: str, reason: str) -> str:
    if reason:
        log.warning('using the CPU, since %s; device "cuda" would take the GPU', reason)
    return device
