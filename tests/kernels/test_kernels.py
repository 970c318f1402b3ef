import logging
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import members, python, randn, system_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from torchrace.kernels import compiled, dispatch, reference
from torchrace.kernels.cpu import generator, machine, sweep
from torchrace.kernels.from_graph import GeneratedKernel
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System, built_in

SHORT = Schedule(0.01, 7, 40, 2)
DIFFERENCE = """
import torch
from torchrace.kernels import dispatch, schedule, system as systems
def difference(name, size, dtype):
    system, steps = systems.built_in(name, size), schedule.Schedule(0.01, 1, 3)
    p, z = system.typical.to(dtype).repeat(19, 1), torch.randn(19, size, dtype=dtype)
    found = dispatch.make_kernel(system, "numba", dtype)([p], [z], steps)
    return float((torch.cat(found, 1) - torch.cat(system.integrate(p, z, steps), 1)).abs().max())
"""
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-10}


def workload(size, batch, dtype=torch.float64):
    system = replace(built_in("lorenz63" if size == 3 else "lorenz96", size))
    centre = torch.tensor([10, 28, 8 / 3]) if size == 3 else 8
    parameters, state = centre + 0.3 * randn(batch, size), 3 * randn(batch, size, seed=1)
    return system, parameters.to(dtype), state.to(dtype)


def fused(system, parameters, state, schedule):
    """The kernel itself: the dispatcher would hide a faulty one behind its fall-back."""
    return dispatch.make_kernel(system, "numba", state.dtype)([parameters], [state], schedule)


@given(
    size=st.integers(3, 45),
    batch=st.integers(1, 70),
    dtype=st.sampled_from(list(TOLERANCE)),
    spinup=st.integers(0, 9),
    intervals=st.integers(1, 20),
    every=st.integers(1, 3),
)
def test_kernels_match_the_torch_integrator(size, batch, dtype, spinup, intervals, every):
    arguments = *workload(size, batch, dtype), Schedule(0.01, spinup, intervals * every, every)
    tolerance = TOLERANCE[dtype]
    expected = System.integrate(*arguments)
    torch.testing.assert_close(fused(*arguments), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("integrate", [fused, System.integrate])
def test_moments_match_scipy_and_numpy(size, integrate):
    system, parameters, state = workload(size, 1)
    p = parameters[0].numpy()

    def slope(_, z):
        if size == 3:
            return [p[0] * (z[1] - z[0]), z[0] * (p[1] - z[2]) - z[1], z[0] * z[1] - p[2] * z[2]]
        return [(z[(i + 1) % size] - z[i - 2]) * z[i - 1] - z[i] + p[i] for i in range(size)]

    times = np.linspace(0.1, 0.7, 301)  # both ends of the window
    path = solve_ivp(slope, (0, 0.7), state[0].numpy(), t_eval=times, rtol=1e-11, atol=1e-11).y
    pairs = np.cov(path)[np.triu_indices(3, 1)] if size == 3 else []
    found = integrate(system, parameters, state, Schedule(0.001, 100, 600, 2))
    np.testing.assert_allclose(found.mean[0], path.mean(1), atol=1e-5)
    np.testing.assert_allclose(found.second[0], [*path.var(1, ddof=1), *pairs], atol=1e-4)


@pytest.mark.parametrize("size", [3, 10])
def test_rk4_is_of_fourth_order(size):
    ends = [
        fused(*workload(size, 4), Schedule(0.2 / steps, 0, steps)).final_state
        for steps in (50, 100, 3200)
    ]
    order = torch.log2((ends[0] - ends[2]).norm() / (ends[1] - ends[2]).norm())
    assert order == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("integrate", [fused, System.integrate])
def test_a_tiny_variance_survives_float32(integrate):
    forcing, state = torch.full((2, 8), 0.5).double(), 0.5 + 1e-3 * randn(2, 8)
    schedule = Schedule(0.01, 100, 1000)
    expected = System.integrate(built_in("lorenz96", 8), forcing, state, schedule).second
    found = integrate(built_in("lorenz96", 8), forcing.float(), state.float(), schedule).second
    assert expected.max() < 1e-6
    # The state itself drifts by a rounding a step. Summed squares would be off by 1e-4 or more.
    drift = np.spacing(np.float32(0.5)) / 2 / schedule.dt
    torch.testing.assert_close(found.double().sqrt(), expected.sqrt(), rtol=0, atol=drift)


@pytest.mark.parametrize("size", [3, 12])
def test_a_member_that_blows_up_harms_no_other(size):
    system, parameters, state = workload(size, 20, torch.float32)
    clean = fused(system, parameters, state, SHORT)
    parameters[5] *= 1e9
    found, others = fused(system, parameters, state, SHORT), torch.arange(20) != 5
    assert not found.mean[5].isfinite().any()
    assert all(torch.equal(a[others], b[others]) for a, b in zip(found, clean, strict=True))


@pytest.mark.parametrize("size", [3, 7])
def test_the_tangent_kernel_matches_reverse_mode_autograd(size):
    system, parameters, state = workload(size, 2)

    def moments(backend):
        return lambda p, z: torch.cat(dispatch.simulate(system, p, z, SHORT, backend), 1)

    assert dispatch.choose(system, "numba", state).kernel
    found = torch.func.jacfwd(moments("numba"), (0, 1))(parameters, state)
    expected = torch.autograd.functional.jacobian(moments("eager"), (parameters, state))
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


def test_a_wrong_kernel_is_reported_and_replaced(monkeypatch, caplog):
    def wrong(kernel, parameters, state, schedule):
        return Moments(*[state[0] + 1] * 3)

    monkeypatch.setattr(GeneratedKernel, "__call__", wrong)
    monkeypatch.setattr(dispatch, "compiled_block", reference.plain_block)
    arguments = *workload(5, 3), SHORT
    found = dispatch.simulate(*arguments)
    torch.testing.assert_close(found, System.integrate(*arguments))
    assert "differs from torch" in caplog.text


def test_without_a_compiler_one_line_says_so_and_eager_torch_runs(monkeypatch, caplog):
    def no_compiler(*_):
        raise RuntimeError("no C++ compiler\nand a long story")

    monkeypatch.setattr(compiled, "_compile", no_compiler)
    monkeypatch.setattr(compiled, "_blocks", {})
    arguments = *workload(5, 3), SHORT
    found = dispatch.simulate(*arguments, "compiled")
    torch.testing.assert_close(found, System.integrate(*arguments))
    (notice,) = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert "eager" in notice
    assert "\n" not in notice


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="no compiler")
def test_compiled_blocks_match_eager_torch(caplog):
    for batch in (5, 1, 9):
        arguments = *workload(6, batch), SHORT
        found = dispatch.simulate(*arguments, "compiled")
        torch.testing.assert_close(found, System.integrate(*arguments))
    assert "torch.compile failed" not in caplog.text


@pytest.mark.slow
def test_a_tendency_that_fixes_the_batch_size_is_still_compiled_only_once(monkeypatch):
    blocks, compile_ = [], torch.compile

    def counting(graph, _, **options):
        blocks.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda f, **o: compile_(f, **{"backend": counting} | o))
    step = system_of(lambda p, z: torch.cat([p[:2] * z[1:], -z[:1]]), 3, torch.ones(3)).stepper
    for batch in (5, 1, 9, 6000):
        arguments = step, *workload(3, batch)[1:], torch.from_numpy(SHORT.clocks(0, 2))
        expected = reference.plain_block(*arguments)
        torch.testing.assert_close(compiled.compiled_block(*arguments), expected)
    assert len(blocks) == 1


def two_fields(p, z, clock):
    u, v = z.view(2, -1)
    return torch.cat([p[0] * (u.roll(1) - u) - v + p[2:], p[1] * u.roll(-1) * v + 0.5])


RINGS = {
    "lorenz96": lambda n: System(reference.lorenz96, n, torch.ones(n)),
    "looking ahead only": lambda n: System(lambda p, z, _: p * z.roll(-1) - z, n, torch.ones(1)),
    "no neighbours": lambda n: System(lambda p, z, _: p - z * z, n, torch.ones(n)),
    "two fields": lambda n: System(two_fields, 2 * n, torch.ones(2 + n)),
    "observed afar": lambda n: System(
        reference.lorenz96, n, torch.ones(n), lambda p, z, _: z * z.roll(3)
    ),
}


@pytest.mark.parametrize("stages", [2, 4])
@pytest.mark.parametrize(
    ("name", "sites"), [*((name, 31) for name in RINGS), ("lorenz96", 16), ("lorenz96", 26)]
)
def test_a_swept_ring_matches_the_torch_integrator(name, sites, stages, monkeypatch, tmp_path):
    swept, step = [], sweep.Ring.step

    def sweeping(ring, *arguments):
        swept.append(ring)
        step(replace(ring, stages_at_once=stages), *arguments)

    monkeypatch.setenv("TORCHRACE_CACHE", str(tmp_path))
    monkeypatch.setattr(sweep, "SPARE_REGISTERS", -32)
    monkeypatch.setattr(sweep.Ring, "step", sweeping)
    system = RINGS[name](sites)
    arguments = system, *members(system, 9, torch.float64, 0), Schedule(0.01, 3, 6, 2)
    torch.testing.assert_close(fused(*arguments), System.integrate(*arguments))
    assert swept


@pytest.mark.parametrize("size", [3, 40])
def test_an_avx2_build_is_vectorised(size):
    haswell = machine.Machine("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma")
    if not machine.host().triple.startswith("x86"):
        pytest.skip("LLVM has no x86 target here")
    source = generator.source(workload(size, 1)[0].traced(torch.float32), False, haswell)
    assembly = haswell.target().emit_assembly(haswell.optimised(source.text))
    assert "zmm" not in assembly
    packed, scalar = (len(re.findall(rf"vfn?m\w+{kind}", assembly)) for kind in ("ps.*ymm", "ss"))
    assert packed > 10 * max(scalar, 1)


@pytest.mark.slow
def test_kernels_work_where_nothing_can_be_written_and_never_import_numba(tmp_path):
    blocked = tmp_path / "cache"
    blocked.touch()  # A file in a folder's place stops even the superuser.
    code = (
        "import sys; print(difference('lorenz63', 3, torch.float) < 1e-4, 'numba' in sys.modules)"
    )
    assert python(DIFFERENCE + code, TORCHRACE_CACHE=str(blocked)).split() == ["True", "False"]
