"""Whatever keys a fit has, what its warnings tell the user to do is accepted."""

import copy
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUIET
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import torchrace
from torchrace.recipe.opening import drafted
from torchrace.study.study import draft_plan

X = np.linspace(0.1, 3, 24)
NOISE = 0.05 * np.random.default_rng(0).normal(size=24)
FAULTS = {"none": 0, "outlier": 40 * (np.arange(24) == 7), "wave": 0.8 * np.sin(3 * X)}
ERRORS = [
    {"noise_sd": 0.05},
    {"noise_sd": "estimate"},
    {"noise_sd": 0.05, "model_error": 0.01},
    {"noise_sd": 0.05, "model_error": "estimate"},
    {"noise_sd": 0.01, "distribution": "lognormal"},
    {"noise_sd": 0.05, "distribution": "student"},
    {"distribution": "poisson"},
    {"noise_covariance": 0.0025 * np.eye(24)},
    {"noise_samples": 0.05 * np.random.default_rng(1).normal(size=(8, 24))},
]
KEYS = {
    "method": ["etki", "lm", "esmda"],
    "budget": [9, 30, 120],
    "restarts": [2],
    "target": [2.0],
    "rounds": [1],
    "batch_size": [6],
    "max_iterations": [2],
    "uncertainty": ["linear", "none", "sampled"],
}


def model(u):
    return 3 + u[:, :1] ** 2 * torch.tensor(X) + u[:, 1:].exp()


def advice(warning, groups):
    """The settings that a sentence asks for, each with whether it says to resume."""
    resumes = "esume" in warning or "Go on" in warning
    for key, value in re.findall(r"--set (\S+)=(\w+)", warning):
        yield {key: int(value) if value.isdigit() else value}, True
    for key in re.findall(r"larger `(calibrate\.\w+)`", warning):
        yield {key: 400}, resumes
    for key, value, auto in re.findall(r'`([\w.]+)` to "(\w+)"( and use the method)?', warning):
        method = {"calibrate.method": "auto"} if auto else {}
        yield {key if "." in key else f"{groups}.{key}": value} | method, False
    for way in re.findall(r'uncertainty = "(\w+)"', warning):
        yield {"calibrate.uncertainty": way}, False
    if "more `restarts`" in warning:
        budget = {"calibrate.budget": 400} if "`restarts` with a larger" in warning else {}
        yield {"calibrate.restarts": 3} | budget, False
    if re.search(r'[Uu]se (the method )?"auto"', warning):
        yield {"calibrate.method": "auto"}, False
    if re.search("more (`runs` or )?`rounds`", warning):
        yield {"calibrate.rounds": 2}, False


def follow_all_advice(errors, fault, keys, grouped, cases):
    values = 3 + 2 * X + np.e + NOISE + FAULTS[fault]
    data = errors | {"observations": np.stack([values, values + 0.1]) if cases else values}
    tables = {
        "model": {"kind": "torch", "function": model},
        "prior": {"mean": [0.5, 0], "sd": 1},
        "data": {"groups": {"a": data}} if grouped else data,
        "calibrate": keys,
        "cases": {} if cases else None,
        "report": QUIET,
    }
    with tempfile.TemporaryDirectory() as place:
        try:
            result = torchrace.calibrate(**copy.deepcopy(tables), out=Path(place, "fit"))
        except torchrace.InputError:
            assume(False)
        for warning in result.warnings:
            for changes, resumes in advice(warning, "data.groups.a" if grouped else "data"):
                try:
                    if resumes:
                        torchrace.resume(
                            result.folder, settings=changes | {"model.function": model}
                        )
                    else:
                        accepted(tables, changes)
                except torchrace.InputError as error:
                    raise AssertionError(f"{warning!r} led to {error}") from None


def accepted(tables, changes):
    draft_plan(
        drafted(copy.deepcopy(tables) | {"recipe": None, "settings": changes}), "calibration"
    )


COMBINATIONS = {
    "errors": st.sampled_from(ERRORS),
    "fault": st.sampled_from(list(FAULTS)),
    "keys": st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in KEYS.items()}),
    "grouped": st.booleans(),
    "cases": st.sampled_from([False, False, True]),
}
PATIENT = {"suppress_health_check": list(HealthCheck)}


@settings(max_examples=10, **PATIENT)
@given(**COMBINATIONS)
def test_advice_is_accepted(errors, fault, keys, grouped, cases):
    follow_all_advice(errors, fault, keys, grouped, cases)


@pytest.mark.slow
@settings(max_examples=200, **PATIENT)
@given(**COMBINATIONS)
def test_advice_is_accepted_in_many_more_fits(errors, fault, keys, grouped, cases):
    follow_all_advice(errors, fault, keys, grouped, cases)
