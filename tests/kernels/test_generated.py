"""Kernels made from traced tendencies, against eager torch."""

import logging
import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import members, randn, seeded, system_of, write
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchrace
from torchrace import storage
from torchrace.kernels import dispatch, reference
from torchrace.kernels.cpu import generator, machine
from torchrace.kernels.cpu.stretches import stretches
from torchrace.kernels.schedule import Schedule

SHORT = Schedule(0.02, 1, 4, 2)
SIZE = 12
MATRIX, ORDER = randn(SIZE, SIZE), torch.randperm(SIZE, generator=seeded())


def kernel_of(system, dtype=torch.float64):
    """The kernel itself: the dispatcher would hide a faulty one behind its fall-back."""
    return dispatch.make_kernel(system, "numba", dtype)


def assert_agrees(system, dtype=torch.float64, tangents=True, schedule=SHORT):
    (p, z), (dp, dz) = (members(system, 19, dtype, seed) for seed in (2, 3))
    kernel, tolerance = kernel_of(system, dtype), 1e-9 if dtype == torch.float64 else 1e-3
    options = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(
        kernel([p], [z], schedule), system.integrate(p, z, schedule), **options
    )
    if tangents:
        expected = torch.func.jvp(
            lambda *at: tuple(system.integrate(*at, schedule)), (p, z), (dp, dz)
        )
        torch.testing.assert_close(
            tuple(kernel([p, dp], [z, dz], schedule)), expected[1], **options
        )


def written_in_place(p, z):
    slope = torch.zeros_like(z)
    slope[1:-1] = z[2:] - 2 * z[1:-1] + z[:-2]
    slope[0] += p[0]
    view = slope.view(3, 4)
    view[:, 1].mul_(p[1])
    return slope.sub_(z)


def convolved(mode):
    def tendency(p, z):
        hidden = F.conv1d(F.pad(z[None], (2, 2), mode), p[:9].view(3, 1, 3), p[9:], dilation=2)
        return F.conv1d(hidden.tanh()[None], p[:9].view(1, 3, 3), padding=1)[0, 0]

    return tendency


def masked(p, z):
    slope = p * z
    slope = slope.masked_fill(z > 0.5, 0.0)
    return slope + (z < 0).to(z.dtype) - ((z > 0) & ~(p > 1)) * z


def into_other_types(p, z):
    flags, counts = z.new_zeros(SIZE, dtype=torch.bool), z.new_zeros(SIZE, dtype=torch.long)
    flags[:], counts[:] = z.relu(), 3 * z
    return flags * p + counts - z


STEPWISE = {"whole numbers", "quotients"}  # torch has no tangents to compare with
ACTIVATIONS = """relu elu selu celu gelu silu mish softplus softsign leaky_relu hardtanh relu6
logsigmoid tanhshrink hardswish"""
TENDENCIES = {
    "in place": written_in_place,
    "masks": masked,
    "functions": lambda p, z: (
        z.sin() * p.cos() + z.erf() - z.atan() + (z / 3).sinh() / z.cosh() + (z / 9).tan()
    ),
    "logarithms": lambda p, z: (
        (1 + z**2).log() + z.abs().log1p() - (-z.square()).exp() + (z / 4).expm1()
    ),
    "inverses": lambda p, z: (
        (z.tanh() / 2).asin() + (z.sigmoid() / 2).acos() + z.asinh() + torch.atan2(z, p)
    ),
    "powers": lambda p, z: (
        z**3 / 9 - (1 + z * z) ** -1.5 + (1 + z * z) ** (p / 3) + 2**z / 9 + (2 + z * z).rsqrt()
    ),
    "choices": lambda p, z: (
        torch.where(z > 0, p * z, z.clamp(-0.5, None)) + torch.maximum(z, p) - z.sign() * z.floor()
    ),
    "remainders": lambda p, z: z % 1.5 + z.fmod(0.7) + z.round() - z.clamp(-p.abs(), p.abs()),
    "reductions": lambda p, z: (
        z.sum() / 9 - z.mean() + z.std() * z.view(3, 4).amax(0).repeat(3) - z.norm() + z.max()
    ),
    "running": lambda p, z: (
        z.cumsum(0) / 9 - z.diff(prepend=z[-1:]) + z.tanh().cumprod(0) + z.flip(0)
    ),
    "softmax": lambda p, z: z.softmax(0) + z.logsumexp(0) + F.layer_norm(z, (SIZE,), p),
    "matrices": lambda p, z: MATRIX.to(z) @ z / 4 + torch.outer(p, z) @ z / 9 + z.dot(p) / 9,
    "layers": lambda p, z: F.linear(
        F.linear(z[:, None], p[:7, None], p[5:]).tanh(), MATRIX[:5, :7].to(z)
    ).sum(1),
    "einsum": lambda p, z: (
        torch.einsum(
            "bik,bkj->bij", z.view(2, 1, 6), torch.outer(p, z)[:6].reshape(2, 6, 6)
        ).flatten()
        / 9
    ),
    "indices": lambda p, z: (
        z[ORDER]
        - z.gather(0, ORDER) * p
        + z.index_add(0, ORDER % 3, z)
        + z[::2].repeat_interleave(2)
    ),
    "grid": lambda p, z: (
        F.conv2d(z.view(1, 1, 3, 4), p[:9].view(1, 1, 3, 3), padding=1).flatten() / 3
    ),
    "pieces": lambda p, z: torch.cat(
        [z[:5] * p[0], torch.ones(3).to(z), p[:2].exp(), -z.chunk(6)[5]]
    ),
    "whole numbers": into_other_types,
    "quotients": lambda p, z: (3 * z) // 0.7 + (z.abs() * 5).long() % 3 + (z // p.exp()),
    "threshold": lambda p, z: p * z.relu() ** 1.5 + (z - 0.3).clamp_min(0).sqrt().where(z > 0.4, 0),
    "table": lambda p, z: MATRIX.to(z)[0][(z.abs() * 3).long().clamp(max=11)] + p[(z > 0).long()],
    "spectra": lambda p, z: torch.fft.irfft(torch.fft.rfft(z * p) * (1j * torch.arange(7.0)).exp()),
    "no state": lambda p, z: torch.ones_like(z),
    **{mode: convolved(mode) for mode in ("circular", "reflect", "replicate", "constant")},
    **{name: lambda p, z, name=name: getattr(F, name)(p * z) for name in ACTIVATIONS.split()},
}


@pytest.fixture(params=[1, *(pytest.param(rows, marks=pytest.mark.slow) for rows in (4, 64))])
def layout(request, monkeypatch, tmp_path):
    """A vector has so many rows, as far as its lanes go."""

    def source(program, double, host):
        members = max(1, host.lanes(double) // request.param)
        return generator.Generator(program, double, host, members).source()

    monkeypatch.setenv("TORCHRACE_CACHE", str(tmp_path))
    if request.param > 1:
        monkeypatch.setattr(generator, "source", source)
    else:
        monkeypatch.setattr(generator, "filled_share", lambda members: members**4)


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("name", TENDENCIES)
def test_what_people_write_agrees_in_values_and_tangents(name):
    assert_agrees(
        system_of(TENDENCIES[name], SIZE, torch.ones(SIZE)), tangents=name not in STEPWISE
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wide_network_fills_the_lanes_with_its_units_whatever_the_batch(dtype):
    def tendency(p, z):
        hidden = F.linear(torch.stack([z, z.roll(1)], 1), p[:64].view(32, 2), p[64:96]).tanh()
        return F.silu(F.linear(hidden, p[96:-32].view(32, 32) / 9)) @ p[-32:] / 9 - z

    system = system_of(tendency, SIZE, torch.ones(1152))
    double, host = dtype.itemsize == 8, machine.host()
    assert generator.source(system.traced(dtype), double, host).members <= host.lanes(double) / 2
    assert_agrees(system, dtype)
    (p, z), kernel = members(system, 19, dtype, 0), kernel_of(system, dtype)
    assert torch.equal(kernel([p], [z], SHORT).mean[5:8], kernel([p[5:8]], [z[5:8]], SHORT).mean)


@pytest.mark.usefixtures("layout")
def test_layers_and_states_that_fill_no_whole_vectors():
    def tendency(p, z):
        hidden = (z[:, None] * p[:21] + p[21:42]).tanh()
        return F.silu(hidden @ p[42:-19].view(21, 19) / 9) @ p[-19:] / 9 - z

    assert_agrees(system_of(tendency, 23, torch.ones(460)))


@pytest.mark.parametrize("overlap", [False, True])
@given(st.lists(st.tuples(*[st.integers(-1, 2)] * 2), min_size=1, max_size=40), st.integers(1, 8))
def test_stretches_cover_each_element_and_move_as_they_say(overlap, steps, longest):
    addresses = np.repeat(steps, 3, 0).cumsum(0)[1:]
    found = stretches(addresses, longest, overlap)
    covered = np.concatenate([s.elements.ravel() for s in found])
    assert sorted(set(covered) if overlap else covered) == [*range(len(addresses))]
    for kind in found:
        assert kind.length <= longest
        assert set(kind.steps) <= {0, 1}
        assert (np.diff(addresses[kind.elements], axis=1) == kind.steps).all()


@pytest.mark.usefixtures("layout")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("covariances", [False, True])
def test_observables_and_their_covariances(dtype, covariances):
    def observables(z):
        return torch.stack([z[:4], z[4:8].abs() * z[8:]])

    system = system_of(TENDENCIES["layers"], SIZE, torch.ones(SIZE), observables, covariances)
    assert_agrees(system, dtype, schedule=Schedule(0.002, 3, 70))


STEPS = [
    lambda a, b, k: a + b,
    lambda a, b, k: a - k * b / 4,
    lambda a, b, k: a * b.tanh(),
    lambda a, b, k: a / (1 + b * b),
    lambda a, b, k: a.roll(k),
    lambda a, b, k: torch.cat([a[k:], b[:k]]),
    lambda a, b, k: a.flip(0).sin(),
    lambda a, b, k: torch.where(a > b + 0.01, a, b / 2),
    lambda a, b, k: a.mean() + b,
    lambda a, b, k: a[k] * b.cumsum(0) / len(b),
    lambda a, b, k: torch.outer(a.sigmoid(), b.cos()) @ a / len(a),
]


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.lists(st.sampled_from(sorted(TENDENCIES)), min_size=2, max_size=3), st.sampled_from(STEPS)
)
def test_random_compositions_of_the_covered_operations_agree(names, step):
    def tendency(p, z):
        value = z
        for name in names:
            value = step(TENDENCIES[name](p, value).tanh(), z, 1)
        return value

    assert_agrees(system_of(tendency, SIZE, torch.ones(SIZE)), tangents=not STEPWISE & set(names))


def test_a_cast_to_double_keeps_its_range():
    system = system_of(
        lambda p, z: (200 * z.double()).exp().log1p().float() / 200 - p, 1, torch.ones(1)
    )
    arguments = torch.ones(3, 1), torch.tensor([[-1.0], [1.0], [3.0]]), SHORT
    torch.testing.assert_close(
        dispatch.by_kernel(system, *arguments, "auto"), system.integrate(*arguments)
    )


def test_a_kernel_that_is_wrong_only_far_from_its_start_is_caught(monkeypatch):
    system = system_of(lambda p, z: p - z - (z - 5).relu(), 1, torch.ones(1))
    wrong = kernel_of(system_of(lambda p, z: p - z, 1, torch.ones(1)))
    monkeypatch.setattr(dispatch, "make_kernel", lambda *_: wrong)
    arguments = torch.full((4, 1), 8.0).double(), randn(4, 1), Schedule(0.1, 50, 50)
    assert dispatch.by_kernel(system, *arguments, "auto") is None


@pytest.mark.slow
@settings(max_examples=20)
@given(
    size=st.sampled_from([4, 7, 33, 70]),
    steps=st.lists(
        st.tuples(st.sampled_from(STEPS), *[st.integers(0, 3)] * 3), min_size=1, max_size=6
    ),
)
def test_random_graphs_agree_and_a_failure_stays_in_its_member(size, steps):
    def tendency(p, z):
        values = [p, z]
        for step, a, b, k in steps:
            values.append(step(values[-1 - a % len(values)], values[-1 - b % len(values)], k))
        return values[-1] - z

    system = system_of(tendency, size, torch.ones(size))
    assert_agrees(system)
    (p, z), kernel = members(system, 19, torch.float64, 0), kernel_of(system)
    clean, others = torch.cat(kernel([p], [z], SHORT), 1), torch.arange(19) % 9 != 3
    z[3], z[12] = math.nan, 1e308
    found = torch.cat(kernel([p], [z], SHORT), 1)
    assert torch.equal(found[others], clean[others])
    assert found[3].isnan().all()


ACCURACY = {
    "exp": 80,
    "expm1": 80,
    "log": 1e30,
    "log1p": 1e30,
    "tanh": 30,
    "sigmoid": 80,
    "atan": 1e9,
    "erf": 9,
}


def evaluated(name, values):
    """A state at rest, observed through the function."""
    system = system_of(lambda p, z: torch.zeros_like(z), 1, torch.ones(1), getattr(torch, name))
    return kernel_of(system, values.dtype)(
        [values[:, None]], [values[:, None]], Schedule(1, 0, 1)
    ).mean[:, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*ACCURACY, "sin", "cos"])
def test_elementary_functions_have_their_stated_accuracy(name, dtype):
    sizes = torch.logspace(-20, math.log10(ACCURACY.get(name, 1e4)), 20_000, dtype=dtype)
    values = torch.cat([sizes, -sizes, torch.linspace(-9, 9, 20_001, dtype=dtype)])
    exact = getattr(torch, name)(values.double())
    scale = exact.abs() if name in ACCURACY else 1.0
    error = ((evaluated(name, values) - exact) / scale)[exact.isfinite() & (exact != 0)].abs().max()
    assert error < {torch.float32: 6e-7, torch.float64: 1e-14}[dtype]
    edges = torch.tensor([0, -1, -2, 1e-40, -1e4, math.nan], dtype=dtype)
    expected = getattr(torch, name)(edges)
    torch.testing.assert_close(
        evaluated(name, edges), expected.where(expected.isfinite(), math.nan), equal_nan=True
    )


def test_a_bounded_function_stays_within_its_bounds():
    assert evaluated("tanh", torch.linspace(-20, 20, 400_001)).abs().max() <= 1 + 3e-7


def test_long_states_and_wide_layers_become_loops():
    def length(tendency, size, parameters):
        program = system_of(tendency, size, torch.ones(parameters)).traced(torch.float32)
        return len(generator.source(program, False, machine.host()).text)

    def layer(p, z):
        return F.linear(z.view(4, -1), p.view(len(z) // 4, -1)).flatten()

    ring = partial(reference.lorenz96, clock=None)
    assert length(ring, 4000, 4000) < 1.5 * length(ring, 400, 400)
    assert length(layer, 4 * 240, 240**2) < 1.5 * length(layer, 4 * 24, 24**2)


class Own(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.rate, self.function = nn.Parameter(torch.ones(3)), forward

    def forward(self, z):
        return self.function(self.rate, z)


def problem_of(forward, **keys):
    schedule = {"dt": 0.1, "spinup": 0.1, "window": 0.4}
    return torchrace.load_problem(
        model={"kind": "dynamics", "tendency": Own(forward), "size": 3, **schedule, **keys},
        initial_state={"mean": 1, "sd": 0.1},
        prior={"sd": 0.1},
        data={"observations": [0.0] * 6, "noise_sd": 1},
    )


def test_an_operation_that_is_not_covered_falls_back_with_one_line(monkeypatch, caplog):
    monkeypatch.setattr(dispatch, "compiled_block", reference.plain_block)
    found, expected = (
        problem_of(lambda p, z: -p * z.sort().values, compile=compiled).forward(
            torch.ones(4, 3), seeded()
        )
        for compiled in (True, False)
    )
    torch.testing.assert_close(found, expected)
    (notice,) = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert "`sort`" in notice
    assert "\n" not in notice


@pytest.mark.parametrize(
    ("forward", "words"),
    [
        (lambda p, z: z if z.sum() > 0 else -z, "control flow"),
        (lambda p, z: z * math.exp(p[0]), "__float__"),
        (lambda p, z: torch.from_numpy(np.sin(z.numpy())), "numpy"),
        (lambda p, z: torch.tensor([z[1], z[2], z[0]]), "torch.stack"),
        (lambda p, z: z + torch.randn(3), "random"),
    ],
)
def test_values_are_never_frozen_into_a_kernel(forward, words):
    choice = dispatch.choose(system_of(forward, 3, torch.ones(3)), "numba", torch.zeros(0))
    assert (choice.kernel, words in choice.reason) == (None, True), choice.reason


def test_the_check_catches_what_tracing_cannot_see():
    rates = iter(range(1, 10**6))
    system = system_of(lambda p, z: next(rates) * z, 3, torch.ones(3))
    assert dispatch.by_kernel(system, *members(system, 4, torch.float32, 0), SHORT, "auto") is None
    assert "differs from torch" in dispatch.choose(system, "numba", torch.zeros(0)).reason


def test_kernels_are_cached_by_content(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHRACE_CACHE", str(tmp_path))

    def final(rate):
        system = system_of(lambda p, z: torch.tensor([rate, 0.0]) + 0 * z, 2, torch.ones(1))
        return kernel_of(system, torch.float32)(
            [torch.ones(1, 1)], [torch.zeros(1, 2)], Schedule(1, 0, 1)
        ).final_state[0, 0]

    assert (final(1.0), final(2.0)) == pytest.approx((1, 2))
    first, _ = files = sorted(storage.cache_folder().glob("kernels/*"))
    first.write_bytes(first.read_bytes()[:99])
    assert (final(1.0), final(2.0)) == pytest.approx((1, 2))
    monkeypatch.setattr(machine.Machine, "compile", None)
    assert (final(1.0), sorted(storage.cache_folder().glob("kernels/*"))) == (
        pytest.approx(1),
        files,
    )


def test_lm_takes_its_jacobians_from_the_generated_tangents():
    def fitted(compiled):
        model = {"kind": "dynamics", "tendency": Own(lambda p, z: p.exp() - z), "size": 3}
        model |= {"dt": 0.1, "spinup": 1, "window": 1, "statistics": "mean", "compile": compiled}
        tables = {"initial_state": {"mean": 0, "sd": 0}, "prior": {"sd": 0.3}}
        data = {"observations": [1, 2, 3], "noise_sd": 0.01}
        options = {"method": "lm", "report": {"figures": False}, "uncertainty": "none"}
        return torchrace.calibrate(model=model, data=data, **tables, **options).parameters["rate"]

    np.testing.assert_allclose(fitted(True), fitted(False), atol=1e-3)


@pytest.mark.slow
def test_bench_says_which_back_end_a_recipe_gets(cli):
    printed = cli("bench", "custom/two_scale", "--seconds", "0.01", "--device", "cpu")
    assert "back end is numba: a fused kernel, generated" in printed
    assert "eager" in printed
    write("f.toml", "extends = 'l63'\nmodel = { kind = 'external' }")
    assert "only dynamics" in cli("bench", "f.toml", status=2)
