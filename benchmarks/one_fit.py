"""The time of one small fit beside a release's: `python benchmarks/one_fit.py [COMMIT]`.

The model has 3 parameters and 30 values, and nothing is written. Two processes take turns at the
same data sets, so that both meet the same state of the machine.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, RELEASE, DATA_SETS = Path(__file__).parents[1], "0568c4f", 100
TIMES = np.linspace(0, 5, 30)
PRIOR = {
    "height": {"mean": 1.5, "sd": 1, "lower": 0},
    "rate": {"mean": 1, "sd": 0.7, "lower": 0},
    "floor": {"mean": 0, "sd": 1},
}


def decay(p: dict[str, float]) -> np.ndarray:
    return p["height"] * np.exp(-p["rate"] * TIMES) + p["floor"]


def serve() -> None:
    """For each line with a seed and a noise, print the seconds that the fit takes."""
    import torchrace

    logging.disable(logging.WARNING)
    for seed, noise in map(str.split, sys.stdin):
        errors = np.random.default_rng(int(seed)).normal(0, 0.05, len(TIMES))
        data = {"observations": decay({"height": 2, "rate": 0.7, "floor": 0.3}) + errors}
        data["noise_sd"], began = noise if noise == "estimate" else 0.05, time.perf_counter()
        torchrace.calibrate(model=decay, prior={"parameters": PRIOR}, data=data, out=False)
        print(time.perf_counter() - began, flush=True)


def server(checkout: Path | str) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, __file__, "serve"], env=environment, text=True, **pipes
    )


def timed(process: subprocess.Popen[str], seed: int, noise: str) -> float:
    print(seed, noise, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(commit: str) -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "torchrace"])
    with tempfile.TemporaryDirectory() as released:
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        with server(ROOT) as ours, server(released) as theirs:
            for noise in ("given", "estimate"):
                turns = [
                    [timed(p, seed, noise) for p in (ours, theirs)] for seed in range(DATA_SETS + 1)
                ]
                for name, average in (("median", np.median), ("mean", np.mean)):
                    now, then = 1000 * average(turns[1:], 0)  # The first fit pays for the imports.
                    print(f"{noise}, {name}: {now:.0f} ms beside {then:.0f}, or {now / then:.2f}")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else compare(sys.argv[1] if sys.argv[1:] else RELEASE)
