"""An outside program that sleeps, on one worker and on eight."""

from typing import Any

from measure import QUIET, timed

import torchrace
from torchrace.engine.cluster import connected

# An iteration's check runs alone, so the efficiency cannot exceed 97 / 104 = 93 %.
MEMBERS, ITERATIONS, PAUSE = 96, 1, 1.0
PROGRAM = f"sleep {PAUSE}; tr '[]' '  ' < parameters.json > output.txt"


def seconds(workers: int, client: Any = None) -> float:
    return timed(
        torchrace.calibrate,
        model={"kind": "command", "command": ["sh", "-c", PROGRAM], "workers": workers},
        prior={"mean": [0, 0], "sd": 1},
        data={"observations": [1, 2], "noise_sd": 0.1},
        method={"name": "etki", "ensemble_size": MEMBERS},
        calibrate={"max_iterations": ITERATIONS},
        report=QUIET,
        client=client,
    )[0]


if __name__ == "__main__":
    alone = seconds(1)
    print(f"model.workers = 8: {alone / seconds(8) / 8:.0%} efficient")
    with connected(8, None, "cpu") as cluster:
        print(f"--workers 8: {alone / seconds(1, cluster) / 8:.0%} efficient")
