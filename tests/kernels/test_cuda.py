"""All that can be proved of the CUDA path without a GPU, and the tests that need one."""

import sys
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from importlib.metadata import version

import equations
import pytest
import torch
from helpers import QUIET, SMALL_RACE, Linear, python, randn, seeded, write
from stand_in import StandIn, stand_in
from torch._subclasses.fake_tensor import FakeTensorMode

import torchrace
from torchrace import trialwise
from torchrace.kernels import dispatch, reference
from torchrace.kernels.cuda import generator
from torchrace.kernels.cuda.generated import Kernel
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.schedule import Schedule
from torchrace.kernels.system import System, built_in
from torchrace.methods import algebra, catalogue
from torchrace.methods.auto.cloud import Cloud
from torchrace.methods.base import Task
from torchrace.methods.enhancements import EnhancedMethod
from torchrace.methods.etki import Etki
from torchrace.methods.iekf import Iekf
from torchrace.methods.local import LocalModel
from torchrace.methods.teki import Teki
from torchrace.methods.uki import Uki
from torchrace.study.speed import on_cuda, workload

KERNEL_CHECK = """
import sys, torch
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Schedule
from torchrace.kernels.system import built_in
from helpers import members, system_of
torch.manual_seed(0)
schedule, ramp = Schedule(0.01, 1, 2, 2), torch.linspace(0, 1, 20)
def closure(p, z):
    return z.roll(1) * ramp.to(z) - torch.tanh(z[:, None] * p[:2]) @ p[2:]
def pendulum(p, z):
    return torch.stack([z[1].atan(), -p[0] * z[0].sin() - z[1].clamp(-1, 1)])
systems = [built_in("lorenz63", 3), built_in("lorenz96", 5), built_in("lorenz96", 100)]
systems += [system_of(closure, 20, torch.ones(4)), system_of(pendulum, 2, torch.ones(1), torch.cos)]
for system, batch in zip(systems, (35, 1, 2, 9, 2)):
    for dtype, tolerance in ((torch.float32, 1e-3), (torch.float64, 1e-10)):
        (p, z), (dp, dz) = (
            [x.to(sys.argv[1]) for x in members(system, batch, dtype, seed)] for seed in (2, 3)
        )
        run = lambda p, z: tuple(system.integrate(p, z, schedule))
        expected = torch.func.jvp(run, (p, z), (dp, dz))
        kernel = dispatch.make_kernel(system, "triton", dtype)
        found = [tuple(kernel([p, dp][:parts], [z, dz][:parts], schedule)) for parts in (1, 2)]
        torch.testing.assert_close(tuple(found), expected, rtol=tolerance, atol=tolerance)
print("matched")
"""


@pytest.mark.triton
@pytest.mark.slow
def test_the_interpreted_kernel_matches_torch_in_values_and_tangents():
    assert "matched" in python(KERNEL_CHECK, "cpu", TRITON_INTERPRET="1")


USERS = """
import sys, torch
import equations
from cubins import resources
from torch import nn
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Schedule
from torchrace.study.speed import workload
class Kicked(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.table = nn.Parameter(torch.ones(2)), torch.arange(9.0).sin()
    def forward(self, t, x):
        return x * self.table[(100 * t).long()] + self.rate * torch.randn_like(x)
def model_of(make, size, discrete=False):
    case = equations.Case(make, torch.ones(size).numpy(), 0.01, 3, 0, None, discrete)
    return case.problem().model
models = [equations.CASES["epidemic"].problem(times=[0.7, 1]).model, model_of(Kicked, 2, True)]
for model in models:
    if sys.argv[1] == "compile":
        assert all(resources(sm, model.system, torch.float32, False).registers for sm in (80, 90))
        continue
    (p, z), schedule = workload(model, 2, torch.zeros(0)), model.schedule
    kernel = dispatch.make_kernel(model.system, "triton", z.dtype)
    found = [part.cpu() for part in kernel([p.to(sys.argv[1])], [z.to(sys.argv[1])], schedule)]
    expected = [*model.system.integrate(p, z, schedule)]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
print("matched")
"""


CLOSURES = """
import sys, torch
from cubins import resources
from torch import nn
from torchrace.kernels import dispatch
from torchrace.recipe import build_model, inputs, loading
from torchrace.study.speed import workload
class Closed(nn.Module):
    def __init__(self, features, *widths, activation=nn.Tanh):
        super().__init__()
        layers = [p for pair in zip(widths, widths[1:]) for p in (nn.Linear(*pair), activation())]
        self.net, self.features = nn.Sequential(*layers[:-1]), features
    def forward(self, t, x):
        closure = self.net(self.features(x))[:, 0] * (1 + 9 * t)
        return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + closure
def pooled(x):
    return torch.stack([x, x.sigmoid(), x * x.roll(1)]).mean(1)
def neighbours(x):
    return torch.stack([x.roll(shift) for shift in (-1, 0, 1)], 1)
PLACES = torch.linspace(-2, 2, 40)[:, None]
window = {"dt": 0.02, "spinup": 0.02, "window": 0.04}
cases = [
    (Closed(lambda x: x[:, None], 1, 32, 32, 1), 12, window | {"observables": pooled}),
    (Closed(neighbours, 3, 24, 24, 1, activation=nn.SiLU), 12, {"dt": 0.02, "times": [0.03, 0.04]}),
    (Closed(lambda x: PLACES.to(x), 1, 64, 70, 1), 40, window),
]
for index, (module, size, keys) in enumerate(cases):
    for only in (["net.*"], ["net.4"]):
        tables = {"prior": {"sd": 1, "only": only}, "data": {"observations": [0], "noise_sd": 1}}
        tables["model"] = {"kind": "dynamics", "tendency": module, "size": size} | keys
        model = build_model.build_model(inputs.Inputs(loading.load(None, tables)))
        if sys.argv[1] == "compile":
            for sm in (80, 90):
                found = resources(sm, model.system, model.dtype, False)
                assert found.registers and not found.spilled, (index, sm, found[:2])
            continue
        p, z = workload(model, 2, torch.zeros(0, dtype=model.dtype))
        p, z, dp, dz = p + 0.1 * torch.randn_like(p), 3 * z, torch.randn_like(p), z.flip(1)
        kernel = dispatch.make_kernel(model.system, "triton", z.dtype)
        run = lambda p, z: tuple(model.system.integrate(p, z, model.schedule))
        expected = torch.func.jvp(run, (p, z), (dp, dz))
        for parts in (1, 2)[: 1 + (only == ["net.4"] and not index)]:
            given = ([part.to(sys.argv[1]) for part in own[:parts]] for own in ((p, dp), (z, dz)))
            found = tuple(part.cpu() for part in kernel(*given, model.schedule))
            torch.testing.assert_close(found, expected[parts - 1], atol=1e-4, rtol=1e-3)
print("matched")
"""


@pytest.mark.slow
@pytest.mark.triton
@pytest.mark.parametrize("way", ["cpu", "compile", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("script", [USERS, CLOSURES], ids=["time, tables, draws", "networks"])
def test_users_dynamics_have_a_kernel_that_is_right_and_spills_nothing(script, way):
    interpreted = {"TRITON_INTERPRET": str(int(way == "cpu"))}
    assert "matched" in python(script, way, **interpreted)


def test_a_tangent_kernel_that_would_not_fit_the_registers_steps_aside():
    program = built_in("lorenz96", 400).traced(torch.float64)
    assert generator.source(program, True).text
    with pytest.raises(Unsupported):
        generator.source(program.with_tangents(), True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stochastic_l96", "sivashinsky", "reaction_64x64"])
def test_draws_transforms_and_fields_are_captured_whole_for_compiled_blocks(
    name, monkeypatch, caplog
):
    compile_, model = torch.compile, equations.CASES[name].problem().model
    monkeypatch.setattr(
        torch,
        "compile",
        lambda f, backend="eager", **_: compile_(f, backend=backend, fullgraph=True),
    )
    arguments = *workload(model, 3, torch.zeros(0)), Schedule(model.schedule.dt, 1, 4)
    found = dispatch.simulate(model.system, *arguments, "compiled")
    torch.testing.assert_close(found, model.system.integrate(*arguments))
    assert on_cuda(model).startswith("compiled blocks") == (name == "reaction_64x64")
    assert "torch.compile failed" not in caplog.text


@pytest.mark.slow
@pytest.mark.triton
def test_a_tiny_race_through_the_dispatcher_equals_the_torch_integrators():
    code = """
import numpy as np, torchrace
from torchrace.kernels import system
short = {"model.size": 4, "model.window": 0.04, "model.precision": "float64"}
races = [
    torchrace.race(
        "custom/smooth", trials=2, device="cpu", settings=short | {"model.backend": backend},
        data={"observations": [2.0, 1.0, 0.5, 3.0, 0.1, 0.2, 0.1, 0.1], "noise_sd": 0.01},
        initial_state={"mean": [2.0, 1.0, 0.5, 3.0], "sd": 0.0}, race={"max_iterations": 2},
        methods=["uki", "lm", {"name": "etki", "ensemble_size": 4}], report={"figures": False},
    )
    for backend in ("triton", "eager")
]
choices = system.built_in("lorenz96", 4).choices
assert [key[0] for key, choice in choices.items() if choice.kernel] == ["triton"]
for method in ("uki", "lm", "etki"):
    np.testing.assert_allclose(*(race.estimates[method] for race in races), rtol=1e-6)
print("matched")
"""
    assert "matched" in python(code, TRITON_INTERPRET="1")


@pytest.mark.slow
@pytest.mark.triton
def test_the_kernel_compiles_for_real_gpus_without_spills():
    code = """
import torch
from cubins import resources
for sm in (80, 90):
    for size in (3, 40, 100, 400):
        print(*resources(sm, size, torch.float32, False)[:3])
"""
    lines = python(code).splitlines()
    registers, spills, shuffles = zip(*(map(int, line.split()) for line in lines), strict=True)
    assert spills == (0,) * 8
    older = [*map(int, version("triton").split(".")[:2])] < [3, 8]  # These shuffle more.
    assert 0 < max(shuffles) <= (52 if older else 24)
    assert 0 < min(registers) <= max(registers) <= 255


ROUNDED = """
import sys, torch
from helpers import system_of
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Schedule
def rule(p, z):
    return torch.stack([z[0] % p[0], z[1].exp(), z[2].sqrt(), z[3].sigmoid()])
system = system_of(rule, 4, torch.ones(1))
system.discrete = True
if sys.argv[1] == "cpu":  # The interpreter rounds the product of a fused multiply-add.
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle
    def fused(self, x, y, z):
        return TensorHandle((x.data.astype(float) * y.data + z.data).astype("f"), z.dtype.scalar)
    InterpreterBuilder.create_fma = fused
if sys.argv[1] == "compile":
    from cubins import resources
    ptx = resources(90, system, torch.float32, False).ptx
    assert all(word in ptx for word in ("div.rn.f32", "sqrt.rn.f32", "fma.rn.f32"))
    assert not [word for word in ("div.full", "approx") if word in ptx]
else:
    whole, x = 41 * torch.arange(1.0, 257), torch.linspace(-80, 80, 256)
    p, z = torch.full((256, 1), 41.0), torch.stack([whole, x, whole, x], 1)
    kernel = dispatch.make_kernel(system, "triton", torch.float32)
    found = kernel([p.to(sys.argv[1])], [z.to(sys.argv[1])], Schedule(1.0, 0, 1)).final_state
    expected = torch.vmap(rule)(p.double(), z.double())
    torch.testing.assert_close(found.cpu().double(), expected, rtol=6e-7, atol=1e-19)
print("matched")
"""


@pytest.mark.slow
@pytest.mark.triton
@pytest.mark.parametrize("way", ["cpu", "compile", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_float32_takes_none_of_the_hardwares_approximations(way):
    """The interpreter would hide them, so the compiled code is read too."""
    assert "matched" in python(ROUNDED, way, TRITON_INTERPRET=str(int(way == "cpu")))


MULTIPLIED = """
import sys, torch
from helpers import randn, system_of
from torchrace.kernels import dispatch
from torchrace.kernels.schedule import Schedule
for rows, terms, columns in ((40, 70, 33), (20, 3, 24), (40, 40, 1), (1, 300, 5)):
    def rule(p, z):
        product = z[: rows * terms].view(rows, terms) @ p.view(terms, columns)
        return torch.cat([product.flatten(), z])[: len(z)]
    system = system_of(rule, rows * max(terms, columns), torch.ones(terms * columns))
    system.discrete = True
    p, z = (1 + randn(3, size).abs().float() for size in (terms * columns, system.size))
    kernel = dispatch.make_kernel(system, "triton", torch.float32)
    found = kernel([p.to(sys.argv[1])], [z.to(sys.argv[1])], Schedule(1.0, 0, 1)).final_state
    expected = torch.vmap(rule)(p.double(), z.double())
    torch.testing.assert_close(found.cpu().double(), expected, rtol=1e-6, atol=0)
print("matched")
"""


@pytest.mark.slow
@pytest.mark.triton
@pytest.mark.parametrize("way", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_products_of_every_shape_have_the_accuracy_of_float32(way):
    """In plain TF32 they would err by a hundred times as much."""
    assert "matched" in python(MULTIPLIED, way, TRITON_INTERPRET=str(int(way == "cpu")))


def test_a_launch_asks_for_fused_multiply_adds_and_uploads_nothing():
    asked, system = [], built_in("lorenz96", 20)
    kernel = Kernel(system.traced(torch.float32), torch.float32)
    kernel.function = defaultdict(lambda: lambda *_, **options: asked.append(options))
    with stand_in(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "device", nullcontext)
        inputs, counts = torch.ones(3, 40, device="cuda"), []
        for _ in range(2):
            kernel(inputs, Schedule(0.01, 1, 4), inputs[0, :0])
            counts.append(StandIn.uploads)
    assert counts[0] == counts[1]
    assert asked[-1]["enable_fp_fusion"]


def test_without_triton_a_notice_names_the_cause(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(dispatch, "compiled_block", reference.plain_block)
    arguments = replace(built_in("lorenz96", 5)), randn(2, 5), randn(2, 5), Schedule(0.01, 1, 4)
    found = dispatch.simulate(*arguments, "triton")
    torch.testing.assert_close(found, System.integrate(*arguments))
    assert "Triton is not installed" in caplog.text


@pytest.mark.triton
def test_a_launch_that_triton_cannot_compile_falls_back(monkeypatch, caplog):
    def without_a_compiler(*_, **__):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("triton.runtime.jit.JITFunction.run", without_a_compiler)
    monkeypatch.setattr(dispatch, "compiled_block", reference.plain_block)
    arguments = replace(built_in("lorenz96", 5)), randn(2, 5), randn(2, 5), Schedule(0.01, 1, 4)
    torch.testing.assert_close(
        dispatch.simulate(*arguments, "triton"), System.integrate(*arguments)
    )
    assert "Triton failed: RuntimeError: Failed to find C compiler" in caplog.text


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="one switch before torch 2.9")
@pytest.mark.parametrize("mixed", [False, True])
def test_tf32_is_off_for_convolutions_and_rnns_and_is_put_back(mixed):
    code = f"""
import torch
from torchrace.kernels.dispatch import full_float32
cudnn = torch.backends.cudnn
if {mixed}:
    cudnn.rnn.fp32_precision = "ieee"
before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
with full_float32():
    assert "tf32" not in (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision)
    if not {mixed}:
        with cudnn.flags(enabled=False):
            pass
print(before == (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision), {mixed} or cudnn.allow_tf32)
"""
    assert python(code).split() == ["True", "True"]


ALL = {"initial_spread": 0.5, "inflation": 0.1, "additive_inflation": 0.1, "nesterov": True}
ALL |= {"misfit_controller": True}
CORRECTED = {"nice": True, "localization": 1.0, "positions": randn(9, 1)}
METHODS = [
    *(kind() for kind in catalogue.METHODS.values() if issubclass(kind, EnhancedMethod)),
    *(kind(exact_moments=True, **ALL) for kind in (Teki, Etki)),
    Uki(**ALL),
    *(kind(**CORRECTED) for kind in (Teki, Iekf)),
]


@pytest.mark.parametrize("members", [3, 20])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_updates_mix_no_devices_and_read_no_value_on_the_host(method, members):
    """Fake tensors raise on mixed devices, and on any result that depends on their values."""
    device = torch.device("cuda", 0)
    with FakeTensorMode(allow_non_fake_inputs=True), FakeIndexing():
        state = method.init(Task(2, members, 4, 5, device), None)
        for _ in range(7):
            points = method.ask(state)
            state = method.tell(state, points.new_zeros(*points.shape[:2], 5), None)
        tensors = trialwise.flatten(state).values()
        assert {value.device for value in tensors if value.ndim} == {device}
        assert method.estimate(state).shape == (2, 4)


def test_autos_cloud_reads_no_value_on_the_host():
    """Which search a trial is in decides what is run, so `auto` as a whole has to look."""
    with FakeTensorMode(allow_non_fake_inputs=True), FakeIndexing():
        state = Cloud.start(torch.zeros(2, 30, dtype=torch.float64, device="cuda"), 5, None)
        for _ in range(7):
            misfits = state.batch.new_zeros(*state.batch.shape[:2], 5)
            state = state.told(misfits, misfits[:, 0], None)
    assert all(value.is_cuda for value in trialwise.flatten(state).values() if value.ndim)


def test_the_damped_step_stays_on_the_device():
    with FakeTensorMode(), FakeIndexing():
        *parts, damping = (
            torch.zeros(s, device="cuda") for s in ((2, 4), (2, 5), (2, 5, 4), (2, 1))
        )
        step = LocalModel(*parts).gauss_newton().step(damping)
    assert step.is_cuda


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e8, 1e200])
def test_the_step_without_an_svd_is_the_damped_step(size):
    columns = torch.logspace(-6, 0, 7, dtype=torch.float64)
    model = LocalModel(randn(3, 7), randn(3, 12), size * randn(3, 12, 7) * columns)
    damping = torch.tensor([[1e-8], [1.0], [1e3]], dtype=torch.float64)
    with stand_in():
        found = trialwise.moved(model, "cuda").damped_step(damping.to("cuda")).cpu()
    torch.testing.assert_close(found, model.gauss_newton().step(damping), rtol=1e-7, atol=0)


class FakeIndexing(torch.overrides.TorchFunctionMode):
    """A CPU build of torch refuses to index a CUDA tensor, even a fake one, so index its twin."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        guarded = ("__getitem__", "contiguous", "__invert__")
        if getattr(function, "__name__", "") not in guarded or not arguments[0].is_cuda:
            return function(*arguments, **options or {})
        tensor, *others = arguments
        result = function(torch.empty_like(tensor, device="cpu"), *others)
        return torch.empty_like(result, device=tensor.device)


@pytest.mark.parametrize("largest", [1e-3, 1.0, 1e4, 1e9])
def test_the_root_without_eigh_is_the_symmetric_root(largest):
    basis = torch.linalg.qr(randn(3, 12, 12)).Q
    values = largest * torch.logspace(-12, 0, 12, dtype=torch.float64)
    found = algebra.inverse_root_by_iteration(basis * values @ basis.mT)
    torch.testing.assert_close(found, basis * (1 + values).rsqrt() @ basis.mT, rtol=0, atol=1e-5)


def test_running_out_of_memory_shrinks_the_chunk(caplog):
    def hungry(u):
        if len(u) > 5:
            raise torch.OutOfMemoryError
        return u @ linear.A.T

    linear, u = Linear(), randn(40, 3)
    model = {"model": {"kind": "torch", "function": hungry}}
    problem = torchrace.load_problem(**linear.tables() | model)
    torch.testing.assert_close(problem.forward(u, seeded()), u @ linear.A.T)
    assert "out of GPU memory" in caplog.text


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_asking_for_an_absent_gpu_is_a_clear_error(cli):
    assert "'cuda' was asked for" in cli("run", "l63", "--device", "cuda", status=2)


@pytest.mark.cuda
@pytest.mark.triton
def test_the_kernel_matches_torch_on_a_gpu():
    assert "matched" in python(KERNEL_CHECK, "cuda")


@pytest.mark.cuda
def test_a_race_runs_on_a_gpu():
    methods = ["teki", "etki", "uki", "iekf", "auto", "lm"]
    race = torchrace.race(write("r.toml", SMALL_RACE), device="cuda", methods=methods, report=QUIET)
    assert all(s.reached for s in race.scores if s.target == 1.6 and s.method != "lm")


TABLED = """
import sys, torch
from torchrace.kernels import dispatch, system
from torchrace.kernels.cuda import blocks, generated, generator
from torchrace.kernels.schedule import Schedule
def tendency(p, z, clock):
    day, weather = clock[0].floor().long(), p[2:-1].view(-1, 2)
    return p[0] * weather[day, 1] - p[1] * z + p[-1] * weather[day].sum()
torch.manual_seed(0)
p, z = torch.rand(7, 200_003).double(), torch.rand(7, 1).double()
p[:, 2:-1] = p[[0, 0, 0, 3, 3, 5, 5], 2:-1]
p[3:5, 100:-1] = torch.nan
river = system.System(tendency, 1, p[0], tabled=(slice(2, 200_002),))
schedule, program = Schedule(0.5, 1, 6), river.traced(torch.float64)
assert program.parameters.size == 4 and blocks.source(program, True).scratch < 50
for backend, source in (("numba", None), ("triton", generator.source), ("triton", blocks.source)):
    generated.source = source
    found = dispatch.make_kernel(river, backend, torch.float64)([p], [z], schedule)
    torch.testing.assert_close(tuple(found), tuple(river.integrate(p, z, schedule)))
print("matched")
"""


@pytest.mark.slow
@pytest.mark.triton
def test_every_kernel_reads_long_inputs_from_one_table_and_keeps_no_copy_for_a_member():
    assert "matched" in python(TABLED, TRITON_INTERPRET="1")
