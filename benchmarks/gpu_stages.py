"""The stages of `gpu.py`, which runs each by itself: `gpu_stages.py STAGE DEVICE`.

A stage yields measurements. One that raises an error fails the stage, but the others still run.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import decays
import equations
import layers
import numpy as np
import torch
from gpu import MARK
from measure import QUIET, timed

import torchrace
from torchrace.kernels import dispatch
from torchrace.kernels.cpu import machine as processor
from torchrace.kernels.graph.nodes import Unsupported
from torchrace.models.base import OdeModel
from torchrace.study import speed

ROOT = Path(__file__).resolve().parents[1]
MAIN_RACE = "nn_informative"
SECONDS = 0.3  # A speed is the best of the calls that fit in this time, or of three.
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}  # over a few steps, relative to 1 + |value|
Figures = dict[str, Any]
Measurements = Iterator[Callable[[], Figures]]


def model_of(name: str) -> OdeModel:
    if name == "closure":  # It has two hidden layers of 32 at each of 12 sites.
        widths, activation, sites = layers.NETWORKS[0]
        return layers.closure(layers.Closed(widths, activation), sites, 200).model
    return (
        equations.CASES[name].problem().model if name in equations.CASES else speed.ode_model(name)
    )


@dataclass(frozen=True)
class Stages:
    device: str
    small: bool  # It is a rehearsal.

    @property
    def _problems(self) -> list[str]:
        return [MAIN_RACE, "closure"] + ([] if self.small else ["l63", "l96_const", "l96_grid"])

    def _like(self, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return torch.zeros(0, dtype=dtype, device=self.device)

    def machine(self) -> Measurements:
        def described() -> Figures:
            dispatch.choose_device(self.device)
            wanted = {"torch", "triton", "jax", "llvmlite"}
            found = {d.name: d.version for d in metadata.distributions() if d.name in wanted}
            found |= {"python": platform.python_version(), "cpu": processor.host().cpu}
            card = torch.cuda.get_device_name() if self.device == "cuda" else None
            return found | {"threads": processor.thread_count(), "gpu": card}

        yield described

    def _rate(self, name: str, backend: str, dtype: torch.dtype = torch.float32) -> Figures:
        model, like = model_of(name), self._like(dtype)
        if backend != "compiled" and not dispatch.has_kernel(model.system, backend, like):
            raise RuntimeError(f"{name} has no kernel")
        precision = " in float64" * (dtype == torch.float64)
        return {f"{name}{precision}, runs/s": speed.runs_per_second(model, backend, like, SECONDS)}

    def kernels(self) -> Measurements:
        for dtype in (torch.float32, torch.float64):
            for name in self._problems:
                yield partial(self._rate, name, dispatch.FUSED[self.device], dtype)

    def race(self) -> Measurements:
        def raced() -> Figures:
            options: Figures = {"device": self.device, "report": QUIET}
            if self.small:
                options |= {"race": {"max_iterations": 2}, "settings": {"data.windows": 300}}
            # A first race of one iteration sets the problem up, and compiles.
            short = options | {"race": {"max_iterations": 1}}
            first, _ = timed(torchrace.race, MAIN_RACE, trials=1, **short)
            seconds, race = timed(
                torchrace.race, MAIN_RACE, trials=2 if self.small else 100, **options
            )
            runs = sum((heat.record.runs + heat.record.checks).sum() for heat in race._run.heats)
            return {"race, s": seconds, "set-up": first, "runs": int(runs)}

        def tenfold() -> Figures:
            seconds, _ = timed(torchrace.race, MAIN_RACE, trials=1000, device="cuda", report=QUIET)
            return {"race of 1,000 trials, s": seconds}

        yield from (raced, tenfold) if self.device == "cuda" else (raced,)

    def _cases(self, fit: Callable[[np.ndarray, np.ndarray], Any], compiles: bool) -> Figures:
        """`fit` gives the `[case]` rates. Its first call is on all cases if it `compiles`."""
        times, values = decays.made_up(most := 2000 if self.small else 1_000_000)

        def seconds(count: int) -> float:
            began = time.perf_counter()
            found["median rate"] = float(np.median(fit(times[:count], values[:count])))
            return time.perf_counter() - began

        found: Figures = {}
        found["first call"] = seconds(most if compiles else 1000)
        for count in [most] if compiles else [most // 100, most // 10, most]:
            found[f"{count:,} cases, s"] = seconds(count)
        return found

    def cases(self) -> Measurements:
        def fit(*data: np.ndarray) -> Any:
            return decays.calibrated(*data, self.device).parameters["rate"]

        yield partial(self._cases, fit, False)

    def agreement(self) -> Measurements:
        """Every kind of kernel against torch on the CPU, in values and in tangents."""
        # Tangents in float64 are the slowest to compile, so they come last.
        for dtype, parts in ((torch.float32, 1), (torch.float64, 1), (torch.float64, 2)):
            for name in (*self._problems, *(["epidemic"] if self.small else equations.CASES)):
                if dtype == torch.float32 or name in ("epidemic", *self._problems):
                    yield partial(self._difference, name, dtype, parts)

    def _difference(self, name: str, dtype: torch.dtype, parts: int) -> Figures:
        model, title = model_of(name), f"{name}, {dtype}, {'tangents' if parts > 1 else 'values'}"
        typical, steps = (
            speed.workload(model, 35, self._like(dtype).cpu()),
            model.schedule.between(0, 3),
        )
        # Members and sites all differ, or a wrong index would not show.
        torch.manual_seed(0)
        given = tuple(part + 0.1 * torch.rand_like(part) for part in typical)
        tangents = tuple(map(torch.rand_like, given))
        try:
            kernel = dispatch.make_kernel(model.system, dispatch.FUSED[self.device], dtype)
        except Unsupported as cause:
            return {title: f"no kernel, since {cause}"}

        def by_torch(*inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return tuple(model.system.integrate(*inputs, steps))

        expected = by_torch(*given) if parts == 1 else torch.func.jvp(by_torch, given, tangents)[1]
        pairs = zip(given, tangents, strict=True)
        found = kernel(*([part.to(self.device) for part in pair[:parts]] for pair in pairs), steps)
        ours, theirs = (torch.cat(each, 1).cpu() for each in (found, expected))
        difference = float(((ours - theirs).abs() / (1 + theirs.abs())).max())
        if not difference < TOLERANCE[dtype]:
            raise AssertionError(f"{title} differ from torch's by {difference:.2g}")
        return {title: difference}

    def jax(self) -> Measurements:
        import jax
        from in_jax import jax_rate

        jax.config.update("jax_platforms", self.device)  # It would fall back to the CPU in silence.

        def rate(name: str) -> Figures:
            model = model_of(name)
            batch = 8 if self.small else speed.full_batch(model, self.device)
            return {f"{name}, runs/s": jax_rate(model, batch, SECONDS)}

        def fit(*data: np.ndarray) -> Any:
            jax.config.update("jax_enable_x64", True)
            return np.asarray(decays.plain_fit(step, *map(jax.numpy.asarray, data))[:, 1])

        step = jax.jit(partial(decays.plain_step, jax.numpy))
        yield from (partial(rate, name) for name in self._problems)
        yield partial(self._cases, fit, True)

    def cpu(self) -> Measurements:
        host = replace(self, device="cpu")
        yield from (partial(host._rate, name, "numba") for name in self._problems)
        yield from host.race()
        yield from host.cases()

    def compiled(self) -> Measurements:
        def fit(*data: np.ndarray) -> Any:
            given = (torch.as_tensor(each, device=self.device) for each in data)
            return decays.plain_fit(step, *given)[:, 1].cpu().numpy()

        step = torch.compile(partial(decays.plain_step, torch), fullgraph=True)
        yield partial(self._cases, fit, True)
        for name in ["l63"] if self.small else self._problems:
            yield partial(self._rate, name, "compiled")

    def tests(self) -> Measurements:
        """The rehearsal runs a few of them on the tests' stand-in for a GPU."""
        files = [p for p in ROOT.glob("tests/**/test_*.py") if "mark.cuda" in p.read_text("utf-8")]
        chosen = ["-k", "out_of_range and stand-in"] if self.small else ["-m", "cuda"]
        if not self.small and any(d.name == "pytest-xdist" for d in metadata.distributions()):
            chosen += ["-n", str(min(12, processor.thread_count()))]

        def tested() -> Figures:
            with tempfile.TemporaryDirectory() as folder:
                report = Path(folder, "report.xml")
                options = ["-v", "-p", "no:cacheprovider", f"--junitxml={report}", *chosen]
                command = [sys.executable, "-m", "pytest", *options, *files]
                one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
                status = subprocess.run(command, cwd=ROOT, env=one_thread).returncode
                suite = ElementTree.parse(report).getroot()[0]
            counts = {k: int(suite.get(k)) for k in ("tests", "failures", "errors", "skipped")}
            if status:
                raise AssertionError(counts)
            return counts

        yield tested


if __name__ == "__main__":
    stage, device = sys.argv[1:]
    errors = []
    for measurement in getattr(Stages(device, small=device == "cpu"), stage)():
        try:
            figures = measurement()
        except Exception as error:
            traceback.print_exc()
            errors.append(repr(error))
            figures = {"failed": errors}
        print(f"\n{MARK}{json.dumps(figures)}", flush=True)
    sys.exit(bool(errors))
