"""Both Lorenz systems in one Triton kernel, whose time loop and moments stay on the chip.

A program holds a `[member, site]` tile and finds neighbours with `tl.gather`. Every quantity is
written beside its tangent `d…`; the compiler drops whichever of the two results is not stored.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchrace.kernels.schedule import Moments, Schedule, System

LARGEST_STATE = 512  # beyond this, a member no longer fits in one program's registers


@triton.jit
def _slope(
    z: tl.tensor, dz: tl.tensor, p: tl.tensor, dp: tl.tensor, ring: tl.tuple, L63: tl.constexpr
) -> Any:
    site, next_site, last_site, second_last_site = ring
    a, da = tl.gather(z, next_site, 1), tl.gather(dz, next_site, 1)
    b, db = tl.gather(z, last_site, 1), tl.gather(dz, last_site, 1)
    if L63:  # x, y, z are a ring of three sites, whose parameters are sigma, rho, beta
        k = tl.where(site == 1, b * (p - a) - z, a * b - p * z)
        dk = tl.where(
            site == 1, db * (p - a) + b * (dp - da) - dz, da * b + a * db - dp * z - p * dz
        )
        k = tl.where(site == 0, p * (a - z), k)
        dk = tl.where(site == 0, dp * (a - z) + p * (da - dz), dk)
    else:
        c, dc = tl.gather(z, second_last_site, 1), tl.gather(dz, second_last_site, 1)
        k = (a - c) * b - z + p
        dk = (da - dc) * b + (a - c) * db - dz + dp
    return k, dk


@triton.jit
def _steps(
    z: tl.tensor,
    dz: tl.tensor,
    p: tl.tensor,
    dp: tl.tensor,
    ring: tl.tuple,
    h: tl.tensor,
    count: tl.tensor,
    L63: tl.constexpr,
) -> Any:
    for _ in range(count):
        k1, d1 = _slope(z, dz, p, dp, ring, L63)
        k2, d2 = _slope(z + h / 2 * k1, dz + h / 2 * d1, p, dp, ring, L63)
        k3, d3 = _slope(z + h / 2 * k2, dz + h / 2 * d2, p, dp, ring, L63)
        k4, d4 = _slope(z + h * k3, dz + h * d3, p, dp, ring, L63)
        z += h / 6 * (k1 + k4 + 2 * (k2 + k3))
        dz += h / 6 * (d1 + d4 + 2 * (d2 + d3))
    return z, dz


@triton.jit(do_not_specialize=["batch", "size", "spinup", "intervals", "every"])
def moments_kernel(
    inputs: tl.tensor,  # [part, batch, 2 * size]: parameters, then the state
    outputs: tl.tensor,  # [batch, row]: means, second moments, then the final state
    time_step: tl.tensor,  # in memory, because a scalar argument would be rounded to float32
    batch: tl.tensor,
    size: tl.tensor,
    spinup: tl.tensor,
    intervals: tl.tensor,
    every: tl.tensor,
    L63: tl.constexpr,
    TANGENT: tl.constexpr,
    MEMBERS: tl.constexpr,
    SITES: tl.constexpr,
) -> None:
    member = tl.program_id(0).to(tl.int64) * MEMBERS + tl.arange(0, MEMBERS)[:, None]
    site = tl.broadcast_to(tl.arange(0, SITES)[None, :], (MEMBERS, SITES))
    real = (member < batch) & (site < size)
    next_site = (site + 1) % size
    ring = (site, next_site, (site + size - 1) % size, (site + size - 2) % size)
    values = inputs + member * 2 * size + site
    p, z = tl.load(values, real, 0.0), tl.load(values + size, real, 0.0)
    dp, dz = tl.zeros_like(p), tl.zeros_like(z)
    if TANGENT:
        tangents = inputs + (member + batch) * 2 * size + site
        dp, dz = tl.load(tangents, real, 0.0), tl.load(tangents + size, real, 0.0)
    h = tl.load(time_step)
    z, dz = _steps(z, dz, p, dp, ring, h, spinup, L63)

    # Welford's recurrence, on deviations from the first sample so that a tiny variance survives.
    origin, count = z, tl.full((), 1, z.dtype)
    mean, squares, products = tl.zeros_like(z), tl.zeros_like(z), tl.zeros_like(z)
    dmean, dsquares, dproducts = dz, tl.zeros_like(z), tl.zeros_like(z)
    for _ in range(intervals):
        z, dz = _steps(z, dz, p, dp, ring, h, every, L63)
        count += 1
        share = 1 / count
        gap, dgap = (z - origin) - mean, dz - dmean
        mean += share * gap
        dmean += share * dgap
        squares += (1 - share) * gap * gap
        dsquares += (1 - share) * 2 * gap * dgap
        if L63:
            partner, dpartner = tl.gather(gap, next_site, 1), tl.gather(dgap, next_site, 1)
            products += (1 - share) * gap * partner
            dproducts += (1 - share) * (dgap * partner + gap * dpartner)

    mean += origin
    if TANGENT:
        mean, squares, products, z = dmean, dsquares, dproducts, dz
    width = 12 if L63 else 3 * size
    row = outputs + member * width
    tl.store(row + site, mean, real)
    tl.store(row + size + site, squares / (count - 1), real)
    tl.store(row + width - size + site, z, real)
    if L63:  # the ring's pairs are 12, 23, 31, and the order wanted is 12, 13, 23
        tl.store(row + 6 + (3 - site) % 3, products / (count - 1), real)


def tiling(size: int) -> dict[str, int]:
    """A member stays within one warp up to 128 sites, so that gathers are register shuffles."""
    if size > LARGEST_STATE:
        raise ValueError(f"it takes at most {LARGEST_STATE} state variables")
    sites = triton.next_power_of_2(size)
    return {"MEMBERS": max(1, 32 // sites), "SITES": sites, "num_warps": max(1, sites // 128)}


def integrate(
    system: System, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
) -> Moments:
    """As `cpu.integrate`, in one launch."""
    batch, size = state[0].shape
    seconds, tile = 6 if system == "lorenz63" else size, tiling(size)
    inputs = torch.stack([torch.cat(pair, 1) for pair in zip(parameters, state, strict=True)])
    outputs = inputs.new_empty(batch, 2 * size + seconds)
    timing = schedule.spinup_steps, schedule.intervals, schedule.sample_every
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(inputs.device) if inputs.is_cuda else nullcontext():
        moments_kernel[(triton.cdiv(batch, tile["MEMBERS"]),)](
            *(
                inputs.contiguous(),
                outputs,
                inputs.new_full((1,), schedule.dt),
                batch,
                size,
                *timing,
            ),
            L63=system == "lorenz63",
            TANGENT=len(state) > 1,
            **tile,
        )
    return Moments(*outputs.split([size, seconds, size], 1))
