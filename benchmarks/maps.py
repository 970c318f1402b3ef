"""Maps of unknowns, beside `iterative_ensemble_smoother`.

    python benchmarks/maps.py [CASE... | update]

Every case is linear in the Gaussian coordinates or nearly so, which lets kriging stand as the best
answer. `update` times one localized ES-MDA update of a million cells.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

import torchrace
from torchrace.methods.ensemble import EnsembleState
from torchrace.methods.esmda import Esmda

SIDE, MEMBERS, ROUNDS, NOISE = 32, 100, 6, 0.05
GRID = np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5


@dataclass
class Case:
    cells: np.ndarray  # [cell, space]
    length: Any
    weights: np.ndarray  # [data, cell]; an observation is this sum, and then `bend` of it.
    positions: np.ndarray | None
    bend: Callable[[np.ndarray], np.ndarray] = lambda sums: sums
    on_grid: bool = True


def _averages(cells: np.ndarray, places: np.ndarray, radii: Any) -> np.ndarray:
    weights = np.exp(-((cdist(places, cells) / radii) ** 2))
    return weights / weights.sum(1, keepdims=True)


def rays(rng: np.random.Generator) -> Case:
    """Means along straight rays across the map, which lie nowhere in particular."""
    angles, offsets = rng.uniform(0, np.pi, 40), rng.uniform(-12, 12, (40, 1))
    across = np.stack([np.cos(angles), np.sin(angles)], 1) @ (GRID.T - SIDE / 2) - offsets
    weights = np.exp(-(across**2))
    return Case(GRID, 8, weights / weights.sum(1, keepdims=True), None)


def unplaced(rng: np.random.Generator) -> Case:
    """Single cells, whose positions are not given."""
    return Case(GRID, [4, 12], np.eye(len(GRID))[rng.choice(len(GRID), 80, replace=False)], None)


def mixed(rng: np.random.Generator) -> Case:
    """Footprints from one cell to half of the map, seen through a sensor that saturates."""
    places = rng.uniform(0, SIDE, (120, 2))
    weights = _averages(GRID, places, np.geomspace(0.7, 16, 120)[:, None])
    return Case(GRID, 8, weights, places, lambda sums: 2 * np.tanh(sums / 2))


def scattered(rng: np.random.Generator) -> Case:
    """Listed cells in three dimensions."""
    cells = rng.uniform(0, [30, 30, 6], (1500, 3))
    places = cells[:100]
    return Case(cells, [10, 10, 3], _averages(cells, places, 1.5), places, on_grid=False)


CASES = {case.__name__: case for case in (rays, unplaced, mixed, scattered)}


def by_the_peer(case: Case, prior: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Its adaptive localization, which needs no tuning either."""
    from iterative_ensemble_smoother import AdaptiveESMDA

    smoother, members = AdaptiveESMDA(np.full(len(y), NOISE**2), y, ROUNDS - 1, seed=0), prior.T
    for _ in range(smoother.num_assimilations()):
        smoother.prepare_assimilation(Y=case.bend(case.weights @ members))
        members = smoother.assimilate_batch(X=members)
    return members.T


def twin(name: str, seed: int) -> list[float]:
    """For torchrace and the peer: the error over kriging's, the share held, and the draws' RMSE."""
    case = CASES[name](rng := np.random.default_rng(seed))
    covariance = np.exp(-cdist(case.cells / case.length, case.cells / case.length))
    truth, *prior = (
        rng.normal(size=(MEMBERS + 1, len(covariance))) @ np.linalg.cholesky(covariance).T
    )
    noise = rng.normal(0, NOISE, len(case.weights))
    y, across = case.bend(case.weights @ truth) + noise, covariance @ case.weights.T
    among = case.weights @ across + NOISE**2 * np.eye(len(y))
    least = np.std(across @ np.linalg.solve(among, case.weights @ truth + noise) - truth)
    where = {"shape": [SIDE, SIDE]} if case.on_grid else {"positions": case.cells}
    result = torchrace.calibrate(
        model=lambda p: case.bend(case.weights @ p["map"].ravel()),
        prior={"parameters": {"map": {"mean": 0, "sd": 1, "length": case.length} | where}},
        data={"observations": y, "noise_sd": NOISE, "positions": case.positions},
        rounds=ROUNDS,
        batch_size=MEMBERS,
        seed=seed,
        out=False,
    )
    found = []
    for draws in result.posterior.sample(MEMBERS)["map"], by_the_peer(case, np.array(prior), y):
        gaps = (draws := draws.reshape(MEMBERS, -1)).mean(0) - truth
        misfits = (case.bend(draws @ case.weights.T) - y) / NOISE
        held = np.mean(np.abs(gaps) < 1.96 * draws.std(0, ddof=1))
        found += [
            np.sqrt(np.mean(gaps**2)) / least,
            held,
            np.median(np.sqrt(np.mean(misfits**2, 1))),
        ]
    return [*found, result.posterior.reliable]


def one_update(peer: bool, side: int = 1000, data: int = 200, radius: float = 50.0) -> None:
    """It prints its seconds and its peak memory in GB, and so needs a process of its own."""
    rng = np.random.default_rng(0)
    cells = np.indices((side, side)).reshape(2, -1).T + 0.5
    seen = rng.choice(len(cells), data, replace=False)
    members = rng.normal(size=(len(cells), MEMBERS) if peer else (1, MEMBERS, len(cells)))
    began = time.perf_counter()
    if peer:
        from iterative_ensemble_smoother import LocalizedESMDA

        smoother = LocalizedESMDA(np.ones(data), np.zeros(data), 4, seed=0)
        smoother.prepare_assimilation(Y=members[seen])
        for first in range(0, len(cells), 10_000):
            rows = slice(first, first + 10_000)
            taper = np.exp(-cdist(cells[rows], cells[seen], "sqeuclidean") / (2 * radius**2))
            members[rows] = smoother.assimilate_batch(
                X=members[rows], localization_callback=lambda gain, taper=taper: gain * taper
            )
    else:
        method = Esmda(localization=radius, positions=torch.tensor(np.r_[cells[seen], cells]))
        state = EnsembleState(points := torch.from_numpy(members), torch.zeros(1))
        method.tell(state, points[..., seen], torch.Generator())
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


if __name__ == "__main__":
    if sys.argv[1:2] in (["ours"], ["peer"]):
        one_update(sys.argv[1] == "peer")
    elif sys.argv[1:] == ["update"]:
        ours, theirs = (
            np.array(subprocess.check_output([sys.executable, __file__, who]).split(), float)
            for who in ("ours", "peer")
        )
        print("seconds and GB:", ours.round(2), "the peer:", theirs.round(2))
        print("ratios:", (ours / theirs).round(2))
    else:
        for name in sys.argv[1:] or CASES:
            cells = np.mean([twin(name, seed) for seed in range(3)], 0)
            print(f"| `{name}` |", *(f"{cell:.2f} |" for cell in cells), flush=True)
