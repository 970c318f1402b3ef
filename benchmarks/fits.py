"""`calibrate` beside SciPy and DFO-LS: `python benchmarks/fits.py [SUITE...] [FORM...]`.

The suites are nist, more_wild, large and runoff, and the forms exact, printed and noisy. With
`rounds`, `batch_size` is one more than the unknowns. With `default`, error bars that fail their
checks are refined, as they are by default.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import cases
import numpy as np
import public

import torchrace

PEERS = ("scipy", "dfols")
LARGE_PEER_BUDGET = 30  # from 25 unknowns on; at the full 200 (n + 1), DFO-LS takes hours


def _by_torchrace(uncertainty: str, fit: Any, simulate: Any, budget: int) -> tuple[np.ndarray, int]:
    run = public.shared_module("fits").calibration
    options = {"batch_size": len(fit.mean) + 1} if "rounds" in sys.argv else {}
    if uncertainty == "none" or "default" not in sys.argv:
        options["uncertainty"] = uncertainty
    result, rounds = run(fit, simulate, budget, **options)
    return np.asarray(result.parameters["u"]), rounds


def _with_less_budget(solve: Callable[..., Any], fit: Any, simulate: Any, budget: int) -> Any:
    unknowns = len(fit.mean)
    return solve(fit, simulate, LARGE_PEER_BUDGET * (unknowns + 1) if unknowns >= 25 else budget)


def large() -> list[Any]:
    """Every fourth of Cartis and Roberts' problems, of 25 to 120 unknowns; not used in design."""
    return public.shared_module("fits").benchmark("cartis_roberts")[2::4]


def runoff() -> list[Any]:
    """In Gaussian coordinates, so that all solvers meet the same problem."""
    found, fit = [], public.shared_module("fits").Fit
    for seed in range(10):
        problem = torchrace.load_problem(**cases.runoff(seed))
        mean, sd = problem.prior.mean.numpy(), problem.prior.sd.numpy()
        model = partial(lambda problem, u: problem.forward(u).numpy(), problem)
        found.append(fit(f"runoff/{seed}", model, mean, sd, problem.observations.numpy(), 0.2))
    return found


def compare(fits: list[Any], form: str, peers: tuple[str, ...] = PEERS) -> dict[str, np.ndarray]:
    """By solver, `[fit, 3]`: solved or not, runs, rounds."""
    scoring = public.shared_module("fits")
    solvers = {kind: partial(_by_torchrace, kind) for kind in ("none", "linear")}
    for peer in peers:
        solvers[peer] = partial(_with_less_budget, scoring.SOLVERS[peer])
    return scoring.score(fits, form, solvers)


def row(name: str, scores: dict[str, np.ndarray]) -> str:
    against = public.shared_module("fits").against
    cells = [name, str(len(scores["none"]))]
    cells += [f"{scores[solver][:, 0].sum():.0f}" for solver in ("none", *PEERS)]
    for peer, index in (("scipy", 0), ("dfols", 0), ("scipy", 1)):
        without, with_bars = (against(scores, peer, kind)[index] for kind in ("none", "linear"))
        cells.append(f"{without:.2f} ({with_bars:.2f})")
    runs = scores["linear"][:, 1]
    return f"| {' | '.join(cells)} | median {np.median(runs):.0f}, at most {runs.max():.0f} runs"


if __name__ == "__main__":
    suites = {
        "nist": public.nist,
        "more_wild": lambda: public.shared_module("fits").benchmark("more_wild"),
        "large": large,
        "runoff": runoff,
    }
    forms = ("exact", "printed", "noisy")
    for suite in [name for name in suites if name in sys.argv] or suites:
        for form in [name for name in forms if name in sys.argv] or forms:
            print(row(f"{suite}, {form}", compare(suites[suite](), form)), flush=True)
