"""Random streams named by what they are for, so that adding one changes no other."""

import hashlib

import torch
from torch import Tensor


def derive(*identity: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(identity).encode()).digest()[:8], "little") >> 1


def generator(*identity: object, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(derive(*identity))


def normal(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """Standard normal float64 values, drawn in float32 because that is five times as fast."""
    return torch.randn(shape, generator=generator, device=device, dtype=torch.float32).double()


def even_normal(count: int, size: int, seed: int) -> Tensor:
    """`[count, size]` standard normal values on the CPU, which fill their space evenly."""
    engine = torch.quasirandom.SobolEngine(size, True, seed % 2**31)
    shares = engine.draw(max(1, count), dtype=torch.float64)[:count]
    found: Tensor = torch.special.ndtri(shares.clamp(1e-9, 1 - 1e-9))
    return found
