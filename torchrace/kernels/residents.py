"""Constants that stay on a GPU, since the host has to wait for every upload."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_copies = WeakTensorKeyDictionary()


def resident(constant: Tensor, device: torch.device) -> Tensor:
    """A copy on `device` of a tensor that never changes. It lives as long as the original."""
    if constant.device == device:
        return constant
    copies: dict[torch.device, Tensor] = _copies.setdefault(constant, {})
    if device not in copies:
        copies[device] = constant.to(device)
    return copies[device]
