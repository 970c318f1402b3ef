"""The CPU kernel against the one-member baseline, torch, JAX and the processor's FMA peak."""

from functools import partial

import baseline
import peak
import torch
from in_jax import jax_rate

from torchrace.kernels.cpu import machine
from torchrace.models.base import OdeModel
from torchrace.study.speed import ode_model, runs_per_second, shortest_time, workload

SECONDS = 3.0
SINGLE, DOUBLE = torch.zeros(1), torch.zeros(1, dtype=torch.float64)


def baseline_rate(model: OdeModel) -> float:
    """Measured on one core, and credited with all of them."""
    (parameters,), (state,) = (part.numpy() for part in workload(model, 1, DOUBLE))
    s = model.schedule
    timing = s.dt, s.spinup_steps, s.window_steps, s.sample_every
    seconds = shortest_time(partial(baseline.forward, state, parameters, *timing), SECONDS)
    return machine.thread_count() / seconds


def flops(model: OdeModel) -> int:
    """Of one run, counted in the kernels' source; a fused multiply-add is two."""
    step, sample = (74, 18) if model.size == 3 else (28 * model.size, 4 * model.size)
    return step * model.schedule.steps + sample * model.schedule.intervals


if __name__ == "__main__":
    limit = peak.flops_per_second(machine.thread_count())
    bits = 8 * machine.host().register_bytes
    print(
        f"{machine.thread_count()} threads, {bits}-bit vectors, FMA peak {limit / 1e9:.0f} GFLOP/s"
    )
    for name in ("l63", "l96_const", "l96_grid", "nn_informative"):
        model = ode_model(name)
        unit = baseline_rate(model)
        rates = {
            "float32": runs_per_second(model, "numba", SINGLE, SECONDS),
            "float64": runs_per_second(model, "numba", DOUBLE, SECONDS),
            "jax": jax_rate(model, 4096 if model.size == 3 else 256, SECONDS),
            "compiled": runs_per_second(model, "compiled", SINGLE, SECONDS),
            "eager": runs_per_second(model, "eager", SINGLE, SECONDS),
        }
        ratios = ", ".join(f"{backend} {rate / unit:.3g}x" for backend, rate in rates.items())
        share = rates["float32"] * flops(model) / limit
        print(f"{name}: baseline {unit:,.0f} runs/s; {ratios}; {share:.0%} of peak", flush=True)
