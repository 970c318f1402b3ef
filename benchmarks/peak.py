"""The machine's float32 FMA peak, from a loop of nothing but independent multiply-adds."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from torchrace.kernels.cpu import machine
from torchrace.kernels.cpu.assembly import Bundle, Function, Places
from torchrace.study.speed import shortest_time

CHAINS = 12  # enough to hide the latency, few enough for AVX2's 16 registers
ROUNDS = 20_000_000


def flops_per_second(threads: int) -> float:
    host = machine.host()
    width = host.lanes(double=False)
    code = Function(False, width, host, Places())
    with code.loop(ROUNDS):
        for chain in range(CHAINS):
            row = code.row("%chains", chain)
            code.store((Bundle(code, [code.load(row)]) * 0.5 + 0.5).values[0], row)
    compiled = host.compile(code.text("void @spin(ptr noalias %chains)"))
    function = host.load(compiled, "spin", ctypes.c_void_p)

    def spin(_: int) -> None:
        chains = machine.aligned_zeros((CHAINS, width), np.dtype(np.float32))
        function(chains.ctypes.data)

    with ThreadPoolExecutor(threads) as pool:
        seconds = shortest_time(lambda: list(pool.map(spin, range(threads))), 2.0)
    return 2 * width * CHAINS * ROUNDS * threads / seconds
