"""A device that computes on the CPU, calls itself "cuda", and is as strict as CUDA is.

A tensor is on it if its storage is marked. It refuses mixed devices, `.numpy()` and a generator
of the other device, and an index out of range is fatal. It counts the kernels' launches, and every
call that makes the host wait.
"""

import re
import threading
from contextlib import contextmanager

import pytest
import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchrace.kernels import dispatch, reference
from torchrace.kernels.cpu import generated
from torchrace.kernels.cuda import generated as cuda
from torchrace.kernels.system import built_in

DEVICE, CPU = torch.device("cuda", 0), torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
READS |= {"nonzero", "unique", "bincount", "masked_select", "equal"}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
LOOPING = {"linalg_svd", "linalg_svdvals", "linalg_eigh", "linalg_qr", "linalg_pinv"}
Generator = torch.Generator


def storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def on_device(tensor):
    return getattr(storage(tensor), "stands_in", False)


def tensors(values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class DeviceGenerator(Generator):
    """Its state has another form than the CPU's."""

    device = DEVICE

    def get_state(self):
        return torch.cat([super().get_state(), torch.zeros(1, dtype=torch.uint8)])

    def set_state(self, state):
        return super().set_state(state[:-1].clone())


class EitherGenerator(type):
    def __call__(cls, device="cpu"):
        return DeviceGenerator() if torch.device(device).type == "cuda" else Generator()

    def __instancecheck__(cls, value):
        return isinstance(value, Generator)


class StandIn(TorchFunctionMode):
    # These count in all threads.
    transfers = 0  # to the host
    uploads = 0
    launches = 0
    loops = 0  # CUDA factors these matrices one at a time, and waits for each.

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__" and (asked := func.__self__.__name__) in (
            "device",
            "is_cuda",
            "is_cpu",
        ):
            there = on_device(args[0])
            return {"device": DEVICE if there else CPU, "is_cuda": there, "is_cpu": not there}[
                asked
            ]
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, args, kwargs)
        given = tensors((args, kwargs))
        there = any(map(on_device, given))
        if there and name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            StandIn.transfers += 1
        masks = name in INDEXING and any(
            t.dtype == torch.bool and on_device(t) for t in tensors(args[1])
        )
        StandIn.transfers += there and (name in READS or masks)
        if there and name in LOOPING and max(args[0].shape[-2:]) > 32:
            StandIn.loops += args[0].shape[:-2].numel()
        if (device := kwargs.get("device")) is not None:
            kwargs["device"], wanted = CPU, torch.device(device).type == "cuda"
            if name in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
                return self._moved("to", args[:1], kwargs | {"device": device})
            if name == "as_tensor":  # which would share NumPy's memory
                func = torch.tensor
            there = wanted
        elif name == "copy_":
            StandIn.transfers += there and not on_device(args[0])
            there = on_device(args[0])
        elif there:
            self._require_one_device(name, args, given)
        if (source := kwargs.get("generator")) and isinstance(source, DeviceGenerator) != there:
            raise RuntimeError(f"Expected a generator of the tensor's device type, in {name}")
        StandIn.uploads += there and name in ("tensor", "as_tensor", "new_tensor")
        try:
            result = func(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            by_device = any(on_device(t) and t.dtype == torch.int64 for t in given)
            if by_device and re.search("out of (bounds|range)", str(error)):
                pytest.fail(f"device-side assert in {name}: {error}")  # No `except` catches this.
            raise
        for tensor in tensors(result) if there else ():
            if not any(storage(tensor) is storage(t) for t in given):
                storage(tensor).stands_in = True
        return result

    def _require_one_device(self, name, args, given):
        """A lone number may come from the host, and so may indices."""
        if name in ("new_tensor", "_has_compatible_shallow_copy_type", "__set__", "__deepcopy__"):
            return
        if name in INDEXING and on_device(args[0]):
            given = [args[0], *(tensors(args[2:]) if tensors(args[1]) else ())]
        joins = name in ("cat", "stack")
        written = name.endswith("_") and not name.endswith("__") and not on_device(args[0])
        if written or any(not on_device(t) and (t.ndim or joins) for t in given):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")

    def _moved(self, name, args, kwargs):
        tensor, *rest = args
        there = {"cpu": False, "cuda": True}.get(name, on_device(tensor))
        dtype, copy = kwargs.get("dtype"), kwargs.get("copy", False)
        for value in (*rest, kwargs.get("device")):
            if isinstance(value, Tensor):
                there, dtype = on_device(value), value.dtype
            elif isinstance(value, str | torch.device):
                there = torch.device(value).type == "cuda"
            elif isinstance(value, torch.dtype):
                dtype = value
        StandIn.transfers += on_device(tensor) and not there
        StandIn.uploads += there and not on_device(tensor)
        result = tensor.to(dtype or tensor.dtype, copy=copy or there != on_device(tensor))
        if there:
            storage(result).stands_in = True
        return result


class Kernel:
    """In Triton's place, for just the programs that Triton's generator takes."""

    def __init__(self, program, dtype):
        self.arguments = cuda.Kernel(program, dtype).arguments
        self.kernel = generated.Kernel(program, dtype)

    def __call__(self, inputs, schedule, table):
        StandIn.launches += 1
        self.arguments(inputs, schedule, table)
        with torch._C.DisableTorchFunction():
            results = self.kernel(inputs, schedule, table)
        for result in results:
            storage(result).stands_in = True
        return results


@contextmanager
def stand_in():
    """Meanwhile "cuda" is this device, in new threads too."""
    run, make = threading.Thread.run, dispatch.make_kernel

    def run_strictly(thread):
        if thread.name.startswith("torchrace-kernel"):  # these outlive the block
            return run(thread)
        with StandIn():
            return run(thread)

    def make_kernel(system, backend, dtype):
        if backend != "triton":
            return make(system, backend, dtype)
        return dispatch.GeneratedKernel(system.traced(dtype), Kernel)

    with pytest.MonkeyPatch.context() as patch, StandIn():
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch, "Generator", EitherGenerator("Generator", (), {}))
        patch.setattr(threading.Thread, "run", run_strictly)
        patch.setattr(dispatch, "make_kernel", make_kernel)
        patch.setattr(dispatch, "compiled_block", reference.plain_block)
        try:
            yield
        finally:
            built_in.cache_clear()  # or a real GPU would get the stand-in's kernels
            cuda._legs.cache_clear()
