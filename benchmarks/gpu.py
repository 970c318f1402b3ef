"""Test and time torchrace on a GPU within nine minutes: `python benchmarks/gpu.py --out DIR`.

Each stage of `gpu_stages.py` has a process and a time limit of its own, so one that fails costs no
other. `DIR/results.json` is rewritten after every figure, and `DIR/log.txt` has all output.
With `--device cpu` it is a small rehearsal, whose times say nothing.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

HERE = Path(__file__).resolve().parent
MARK = "figure: "  # A stage prints this before each of its figures.
SECONDS = {
    "machine": 20,
    "kernels": 45,
    "race": 55,
    "cases": 45,
    "agreement": 65,
    "jax": 55,
    "cpu": 80,
    "compiled": 65,
    "tests": 100,
}
"""A stage may also use the time that earlier ones have left. What matters most comes first."""


class Results:
    def __init__(self, folder: Path, device: str) -> None:
        self.path, self.stages = folder / "results.json", dict[str, dict[str, Any]]()
        self.device = device

    def note(self, stage: str, figures: dict[str, Any]) -> None:
        self.stages.setdefault(stage, {}).update(figures)
        content = {"device": self.device, "stages": self.stages, "comparison": self.comparison()}
        (draft := self.path.with_suffix(".tmp")).write_text(json.dumps(content, indent=1))
        draft.replace(self.path)

    def comparison(self) -> dict[str, dict[str, float]]:
        """For each figure of ours, how many times as long the others take."""
        found: dict[str, dict[str, float]] = {}
        for stage in ("kernels", "race", "cases"):
            for name, ours in self.stages.get(stage, {}).items():
                for rival in ("jax", "compiled", "cpu") if name.endswith(("/s", ", s")) else ():
                    if theirs := self._figure(rival, name):
                        ratio = ours / theirs if name.endswith("/s") else theirs / ours
                        found.setdefault(name, {})[rival] = round(ratio, 2)
        return found

    def _figure(self, rival: str, name: str) -> float | None:
        """JAX and `torch.compile` run no race. They are charged its runs at their best speed."""
        figures = self.stages.get(rival, {})
        rate, runs = figures.get("nn_informative, runs/s"), self.stages.get("race", {}).get("runs")
        if name == "race, s" and rival != "cpu" and rate and runs:
            return runs / rate
        return figures.get(name)


def run_stage(stage: str, seconds: float, results: Results, log: TextIO) -> None:
    command = [sys.executable, "-u", HERE / "gpu_stages.py", stage, results.device]
    paths = [
        os.path.abspath(path) for path in os.getenv("PYTHONPATH", "").split(os.pathsep) if path
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE.parent), *paths])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    began = time.monotonic()
    results.note(stage, {"status": "running"})
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:

        def stop() -> None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        (limit := threading.Timer(seconds, stop)).start()
        try:
            for line in process.stdout:
                print(f"{stage}: {line}", end="", file=log, flush=True)
                if line.startswith(MARK):
                    results.note(stage, json.loads(line.removeprefix(MARK)))
                    print(f"{stage}: {line.removeprefix(MARK)}", end="", flush=True)
            process.wait()
        finally:
            limit.cancel()
            stop()
    spent = time.monotonic() - began
    status = "done" if not process.returncode else "out of time" if spent >= seconds else "failed"
    results.note(stage, {"status": status, "seconds": round(spent, 1)})
    print(f"{stage}: {status} after {spent:.0f} s", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--only", nargs="+", choices=SECONDS, help="run only these stages")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    results, deadline = Results(given.out, given.device), time.monotonic()
    with (given.out / "log.txt").open("w", encoding="utf-8") as log:
        for stage, seconds in SECONDS.items():
            deadline += seconds
            if stage in (given.only or SECONDS):
                run_stage(stage, deadline - time.monotonic(), results, log)
                if results.stages[stage]["status"] == "failed" and stage == "machine":
                    print(f"There is nothing to measure. See {log.name}.")
                    break
    print(f"The others take so many times as long: {json.dumps(results.comparison(), indent=1)}")
    return int(any(figures["status"] != "done" for figures in results.stages.values()))


if __name__ == "__main__":
    sys.exit(main())
