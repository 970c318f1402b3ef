"""The machine's float32 FMA peak, from a loop of nothing but independent multiply-adds."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from torchrace.kernels.cpu import machine, simd
from torchrace.study.speed import shortest_time

CHAINS = 12  # enough to hide the latency, few enough for AVX2's 16 registers
ROUNDS = 20_000_000


@numba.njit(nogil=True)
def _spin(data: Any, layout: simd.Layout, rounds: int) -> None:
    chains = simd.rows(data, 0, layout)
    for _ in range(rounds):
        for chain in range(CHAINS):
            chains[chain] = chains[chain] * 0.5 + 0.5


def flops_per_second(threads: int) -> float:
    scalar, width = np.dtype(np.float32), simd.register_bytes() // 4

    def spin(_: int) -> None:
        _spin(
            machine.aligned_zeros((1, CHAINS, 1, width), scalar),
            simd.layout(scalar, 1, width),
            ROUNDS,
        )

    with ThreadPoolExecutor(threads) as pool:
        seconds = shortest_time(lambda: list(pool.map(spin, range(threads))), 2.0)
    return 2 * width * CHAINS * ROUNDS * threads / seconds
