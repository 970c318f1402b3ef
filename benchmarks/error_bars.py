"""Each kind of error bars against a known posterior: `python benchmarks/error_bars.py [PART...]`.

The parts are coverage, series, nist, ways, paths and chaos. An error is that of the means in the
reference's standard deviations, and that of the widths as a share.
"""

import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
import public
import torch
from matplotlib.figure import Figure

import torchrace
from torchrace.problem.problem import Problem

WAYS = {
    "linear": {"uncertainty": "linear"},
    "emulated": {"uncertainty": "emulated"},
    "sampled": {"uncertainty": "sampled"},
    "esmda": {"method": {"name": "esmda", "ensemble_size": 200}},
    "aldi": {"method": {"name": "aldi", "ensemble_size": 100}},
    "iekf": {"method": {"name": "iekf", "ensemble_size": 100}},
}
# Priors that are not those of the built-in races, on which `auto` was tuned.
CHAOS = {
    "l63": {"mean": [3.25, 1.05], "sd": [0.2, 0.35]},
    "l96_const": {"mean": 9.0, "sd": 3.0},
    "l96_grid": {"mean": 9.0, "sd": 2.5, "correlation_length": 3.0},
}
SERIES = [(n, rho, 0) for n in (60, 300) for rho in (0, 0.3, 0.6, 0.9)]
SERIES += [(60, 0, 1), (300, 0, 1), (300, 0, 0.5), (300, 0.6, 1)]


def coverage(noise: Any, count: int) -> tuple[float, float]:
    """The shares of 95 % intervals that hold the truth, and of results that are reliable."""
    covered, reliable = [], []
    for seed in range(count):
        tables, truth = cases.saturation(seed, noise)
        posterior = cases.calibrate(**tables).posterior
        low, high = posterior.interval(0.95)["u"]
        covered += list((low < truth) & (truth < high))
        reliable.append(posterior.reliable)
    return float(np.mean(covered)), float(np.mean(reliable))


def series(seed: int, count: int, correlation: float, growth: float) -> tuple[np.ndarray, bool]:
    """Of an exponential: which intervals hold the truth, and whether they are called reliable.

    With a `growth` of one the errors are 5 % of the signal; with none they have one size.
    """
    x, truth = np.linspace(0, 1, count), np.array([1.0, 4.0])
    noise = np.random.default_rng(seed).normal(size=count)
    for k in range(1, count):
        noise[k] = correlation * noise[k - 1] + (1 - correlation**2) ** 0.5 * noise[k]
    signal = truth[0] * np.exp(truth[1] * x)
    posterior = cases.calibrate(
        model=lambda u: u[0] * np.exp(u[1] * x),
        prior={"mean": [1.2, 3.5], "sd": [1, 2]},
        data={
            "observations": signal + 0.05 * noise * np.hypot(growth * signal, 5 - 5 * growth),
            "noise_sd": "estimate",
        },
    ).posterior
    low, high = posterior.interval(0.95)["u"]
    return (low < truth) & (truth < high), posterior.reliable


def errors(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.abs([(found[0] - reference[0]) / reference[1], found[1] / reference[1] - 1])


def nist(seed: int = 0) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each fit's name, its largest errors against the exact linearisation, and its reliability."""
    fits = public.shared_module("fits")
    for fit in public.nist():
        best = min((fit.polish(u) for u in (fit.mean, fit.known)), key=lambda end: end.cost)
        sd = fit.sd * np.linalg.norm(np.linalg.pinv(best.jac), axis=1)
        result, _ = fits.calibration(
            fit, fits.Simulator(fit, "exact"), None, seed=seed, uncertainty="linear"
        )
        wrong = errors(cases.moments(result), np.stack([fit.mean + fit.sd * best.x, sd]))
        yield fit.name, wrong.max(1), result.posterior.reliable


def compare(
    name: str, tables: dict[str, Any], reference: np.ndarray, ways: Any, seeds: int
) -> dict[str, np.ndarray]:
    """By way: the median errors of the means and of the widths, and the median runs."""
    medians = {}
    for way in ways:
        rows, began = [], time.perf_counter()
        for seed in range(seeds):
            result = cases.calibrate(seed=seed, **WAYS[way], **tables)
            if "method" not in WAYS[way]:
                found, trusted = cases.moments(result), result.posterior.reliable
            else:
                found = np.stack([cases.flat(result.parameters), cases.flat(result.spread)])
                trusted = result.spread_is_uncertainty
            rms = np.sqrt((errors(found, reference) ** 2).mean(1))
            rows.append([*rms, result.total_runs, trusted])
        (mean, width, runs, _), worst = np.median(rows, 0), np.max(rows, 0)
        print(
            f"{name:10} {way:8} {runs:7,.0f} runs (at most {worst[2]:,.0f}); means {mean:.2f} "
            f"({worst[0]:.2f}) sd; widths {width:.0%} ({worst[1]:.0%}); "
            f"trusted {np.sum(rows, 0)[3]:.0f} of {seeds}; "
            f"{(time.perf_counter() - began) / seeds:.2g} s each",
            flush=True,
        )
        medians[way] = np.array([mean, width, runs])
    return medians


def draw_race(races: dict[str, dict[str, np.ndarray]], path: str) -> None:
    figure = Figure((10.5, 3.4), layout="constrained")
    for axes, (name, ways) in zip(
        figure.subplots(1, len(races), sharey=True), races.items(), strict=True
    ):
        for way, (mean, width, runs) in ways.items():
            axes.loglog(
                runs, np.hypot(mean, width), "o", color=f"C{list(WAYS).index(way)}", label=way
            )
        axes.set(title=name, xlabel="forward runs", xlim=(50, 30_000))
    figure.axes[0].set_ylabel("error of means and widths, in sds")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def chaos_reference(problem: Problem, runs: int = 16_000) -> np.ndarray:
    """The model, averaged over its initial states, regressed at the posterior's width in turn."""
    generator, size = torch.Generator().manual_seed(1), problem.n_unknowns
    mean, factor = problem.prior.to_white(problem.truth), 0.1 * torch.eye(size).double()
    for count in (runs // 8, runs // 8, runs // 2, 2 * runs):
        offsets = torch.randn(count, size, generator=generator).double() @ factor.T
        misfits = problem.misfit(
            problem.forward(problem.prior.from_white(mean + offsets), generator)
        )
        design = torch.cat([torch.ones(count, 1), offsets], 1)
        level, slopes = torch.linalg.lstsq(design, misfits).solution.split([1, size])
        covariance = (slopes @ slopes.T + torch.eye(size)).inverse()
        mean = mean - covariance @ (slopes @ level[0] + mean)
        factor = torch.linalg.cholesky(covariance)
    draws = mean + torch.randn(200_000, size, generator=generator).double() @ factor.T
    physical = problem.prior.to_physical(problem.prior.from_white(draws))
    return torch.stack([physical.mean(0), physical.std(0)]).numpy()


def chaos(name: str) -> tuple[dict[str, Any], np.ndarray]:
    tables = {"recipe": name, "prior": CHAOS[name]}
    return tables, chaos_reference(torchrace.load_problem(**tables))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = sys.argv[1:] or ["coverage", "series", "nist", "ways", "paths", "chaos"]
    for noise in (0.05, "estimate") * ("coverage" in parts):
        print("noise_sd = {}: {:.1%} covered, {:.0%} reliable".format(noise, *coverage(noise, 400)))
    for kind in SERIES if "series" in parts else ():
        held, trusted = map(
            np.array, zip(*(series(seed, *kind) for seed in range(300)), strict=True)
        )
        print(
            "{} values, correlation {}, growth {}: ".format(*kind)
            + f"{held.mean():.1%} covered, "
            + f"{held[trusted].mean():.1%} of the {trusted.mean():.0%} reliable",
            flush=True,
        )
    for name, (mean, width), reliable in nist() if "nist" in parts else ():
        print(f"{name:11} mean {mean:8.2g} sd, width {width:8.1%}, reliable {reliable}")
    if "ways" in parts:
        known = {"sblrc": public.sblrc, "lynx, hare": public.lynx_hare, "banana": cases.banana}
        for name, make in known.items():
            compare(name, *make(), ["linear", "emulated", "sampled", "esmda", "aldi"], 20)
    for name, make in {"function": public.lynx_hare, "tendency": public.lynx_hare_path}.items():
        if "paths" in parts:
            compare(name, *make(), ["linear", "sampled"], 10)
    if "chaos" in parts:
        racing = ["linear", "emulated", "esmda", "aldi", "iekf"]
        races = {name: compare(name, *chaos(name), racing, 6) for name in ("l63", "l96_const")}
        # An emulator of forty unknowns takes minutes for each fit.
        races["l96_grid"] = compare("l96_grid", *chaos("l96_grid"), racing[:1] + racing[2:], 2)
        draw_race(races, "posteriors.png")
