"""What several test files share."""

import csv
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchrace
from torchrace.kernels.system import System
from torchrace.methods.base import Task

ROOT = Path(__file__).parents[1]
CUSTOM = ROOT / "recipes" / "custom"
TORCHRACE = [sys.executable, "-m", "torchrace"]
QUIET = {"figures": False, "tensorboard": False}
IDENTITY = {"prior": {"mean": [0, 0], "sd": 1}, "data": {"observations": [1, 2], "noise_sd": 0.1}}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")
    return Path(path)


def python(code, *arguments, **environment):
    """Run `code` in a new interpreter, and return what it printed.

    It can import from `tests` and `benchmarks`, and from wherever this process was told to look.
    """
    paths = [ROOT / "tests", ROOT / "benchmarks", *os.getenv("PYTHONPATH", "").split(os.pathsep)]
    environment["PYTHONPATH"] = os.pathsep.join(str(ROOT / path) for path in paths if path)
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def spawn(*arguments):
    """The command line in a process that ends with the block, whatever happens inside."""
    command = [*TORCHRACE, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def examples(page):
    """Blocks marked `console` or `py` take long or need other machines, and are left out."""
    return re.findall(r"```(toml|python|sh|jinja)\n(.*?)```", page, re.DOTALL)


def run_examples(page, cli):
    """A block that starts with a file's name is written. Python blocks go on from each other."""
    shutil.copy(CUSTOM / "l63.csv", ".")
    programs = {"torchrace": cli, "cp": _copy, "python": _script}
    names = {}
    for language, code in examples(page):
        if file := re.match(r"{?# (\S+\.(toml|py|j2))( -#})?\n", code):
            write(file[1], code)
        elif language == "python":
            names = runpy.run_path(str(write("example.py", code)), names, "__main__")
        else:
            for program, *words in (shlex.split(line, True) for line in code.splitlines()):
                programs[program](*words)


def _copy(*paths):
    for source in paths[:-1]:
        shutil.copy(ROOT / source if source.startswith("recipes/") else source, paths[-1])


def _script(*arguments):
    subprocess.run([sys.executable, *arguments], check=True)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def board_scalars(folder):
    """Each tag's steps and values as TensorBoard reads them, but with no doubled point hidden."""
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    tags = events.Tags()
    scalars = {tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in tags["scalars"]}
    return scalars, tags["images"]


class Linear:
    """A whitened linear-Gaussian problem, whose answers are known in closed form."""

    def __init__(self, unknowns=3, data=5, seed=0):
        self.A, self.y = randn(data, unknowns, seed=seed), 2 * randn(data, seed=seed + 1)
        self.unknowns, self.data = unknowns, data

    def misfits(self, points):
        return points @ self.A.T - self.y

    def posterior(self, data_uses=1.0, prior_mean_uses=0.0):
        """Mean and covariance, when the data and the prior's mean are observed so many times."""
        identity = torch.eye(self.unknowns).double()
        precision = data_uses * self.A.T @ self.A + (1 + prior_mean_uses) * identity
        covariance = precision.inverse()
        return data_uses * covariance @ self.A.T @ self.y, covariance

    def run(self, method, iterations, members=0, trials=1, seed=0):
        generator = seeded(seed)
        members = method.members(self.unknowns, self.data) or members
        task = Task(trials, members, self.unknowns, self.data, torch.device("cpu"))
        state = method.init(task, generator)
        for _ in range(iterations):
            state = method.tell(state, self.misfits(method.ask(state)), generator)
        return state

    def tables(self):
        """The same problem as keyword arguments of the Python interface."""
        A = self.A
        return {
            "model": {"kind": "torch", "function": lambda u: u @ A.T},
            "prior": {"mean": [0.0] * self.unknowns, "sd": 1.0},
            "data": {"observations": self.y, "noise_sd": 1.0},
            "report": QUIET,
        }


# Lorenz '96 at a size that sets up and races in a second.
SMALL_RACE = """
[model]
kind = "lorenz96"
size = 8
dt = 0.02
spinup = 2
window = 20

[parameterization]
kind = "grid"

[data]
truth = { kind = "sine", amplitude = 5.0, waves = 1 }
windows = 200

[prior]
mean = 8.0
sd = 3.0

[race]
trials = 6
targets = [1.2, 1.6]
max_iterations = 12

[report]
figures = false
tensorboard = false

[[methods]]
name = "etki"
ensemble_sizes = [4, 12, 40]

[[methods]]
name = "uki"
"""


def race(**options):
    return torchrace.race(write("small.toml", SMALL_RACE), **options)


def optimal(result):
    """As text, in which NaN equals NaN."""
    return [repr(score) for score in result.scores if score.optimal]


X = np.linspace(0, 1, 20)
Y = 1 + 2 * X + 0.05 * np.random.default_rng(0).normal(size=20)


def line(u, x=X):
    a, b = u.values() if isinstance(u, dict) else u
    return a + b * x


def fit(model=line, **options):
    """Calibrate a function of one member; by default a line through `Y`."""
    tables = {"prior": {"mean": [0, 0], "sd": 3}, "data": {"observations": Y, "noise_sd": 0.05}}
    model = {"kind": "function", "function": model} if callable(model) else model
    return torchrace.calibrate(model=model, **{"report": QUIET} | tables | options)


def assert_finds_the_line(result, tolerance=0.1):
    assert np.hstack(list(result.parameters.values())) == pytest.approx([1, 2], abs=tolerance)


def blames(result, flag, thing):
    """Whether the result has this flag, and a warning that names the thing at fault."""
    return flag in result.flags and any(thing in warning for warning in result.warnings)


def decay(p):
    """The model of the calibrations in `formats/`."""
    return p["height"] * np.exp(-np.multiply.outer(np.arange(12) / 2, p["rate"]))


def system_of(tendency, size, typical, observables=None, *options, **named):
    """From a tendency of parameters and state, and observables of the state."""
    observe = observables and (lambda p, z, clock: observables(z).flatten())
    return System(lambda p, z, clock: tendency(p, z), size, typical, observe, *options, **named)


def members(system, count, dtype, seed):
    """Parameters near the typical ones, and states."""
    parameters = system.typical * (1 + randn(count, len(system.typical), seed=seed) / 4)
    return parameters.to(dtype), randn(count, system.size, seed=seed + 100).to(dtype)
