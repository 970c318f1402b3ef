"""Calibration from finished runs and on an emulator, against closed forms and quadrature."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import real_errors
import torch
from helpers import QUIET, X, Y, blames, fit, line

import torchrace
from torchrace.calibration.posterior.tempering import tempered

RNG = np.random.default_rng(0)
DESIGN = RNG.uniform([0, 1], [2, 3], (40, 2))
OUTPUTS = np.array([line(row) for row in DESIGN])
PRIOR = {"parameters": {"a": {"lower": 0, "upper": 2}, "b": {"lower": 1, "upper": 3}}}
DATA = {"observations": Y, "noise_sd": 0.05}
RUNS = {"parameters": DESIGN, "outputs": OUTPUTS}
JACOBIAN = np.stack([np.ones_like(X), X], 1)
MEAN, SD = (
    np.linalg.lstsq(JACOBIAN, Y)[0],
    0.05 * np.diag(np.linalg.inv(JACOBIAN.T @ JACOBIAN)) ** 0.5,
)


def calibrated(runs=RUNS, **options):
    tables = {"prior": PRIOR, "data": DATA, "out": False, "report": QUIET}
    return torchrace.calibrate(runs=runs, **tables | options)


def assert_is_the_exact_posterior(result):
    assert (np.abs(np.array(list(result.posterior.mean.values())) - MEAN) < 0.2 * SD).all()
    assert list(result.posterior.sd.values()) == pytest.approx(SD, rel=0.12)
    assert not result.flags


def test_a_table_alone_gives_the_posterior_and_its_folder_serves_again():
    first = calibrated(out="fit")
    assert_is_the_exact_posterior(first)
    assert (first.total_runs, first.rounds) == (0, 0)
    assert torchrace.resume("fit").parameters == first.parameters
    assert calibrated("fit").parameters == calibrated(first.runs).parameters == first.parameters
    predicted = np.hypot(0.05, 0.05 * np.sqrt(np.diag(JACOBIAN @ np.linalg.pinv(JACOBIAN))))
    assert first.posterior.replicate(3000).std(0) == pytest.approx(predicted, rel=0.1)


def test_files_are_matched_by_name_and_label_and_bad_runs_do_no_harm():
    names = pd.Index([f"run {index}" for index in range(40)], name="run")
    parameters = pd.DataFrame({"b": DESIGN[:, 1], "note": "ok", "a": DESIGN[:, 0]}, names)
    outputs = pd.DataFrame(OUTPUTS, names).add_prefix("y")
    outputs.iloc[3], outputs.iloc[5], outputs.iloc[7, 2] = np.nan, 1e9, np.nan
    parameters.to_csv("parameters.csv")
    outputs.iloc[:0:-1].to_csv("outputs.csv")
    result = calibrated({"parameters": "parameters.csv", "outputs": "outputs.csv"})
    assert (np.abs(np.array(list(result.parameters.values())) - MEAN) < 0.5 * SD).all()
    assert np.array_equal(result.runs.outputs[8:], outputs.iloc[8:])


def test_runs_that_are_numbered_are_matched_by_number():
    numbers = pd.Index(np.arange(40) + 101, name="id")
    pd.DataFrame(DESIGN, numbers, ["a", "b"]).to_csv("parameters.csv")
    pd.DataFrame(OUTPUTS, numbers).add_prefix("y").iloc[::-1].to_csv("outputs.csv")
    result = calibrated({"parameters": "parameters.csv", "outputs": "outputs.csv"})
    assert result.runs.outputs == pytest.approx(OUTPUTS)


def test_a_table_without_skill_or_range_says_so():
    shuffled = calibrated(RUNS | {"outputs": RNG.permutation(OUTPUTS)})
    assert "poor_emulator" in shuffled.flags
    assert shuffled.posterior.narrowing["a"] < 2
    design = DESIGN * [0.2, 1]
    narrow = calibrated({"parameters": design, "outputs": np.array([line(row) for row in design])})
    assert blames(narrow, "beyond_runs", " in a, where")
    design = DESIGN[:, :1] + [0, 1]
    tied = calibrated({"parameters": design, "outputs": np.array([line(row) for row in design])})
    assert blames(tied, "beyond_runs", " in a, b,")


@pytest.mark.parametrize("runs", [RUNS, None])
@pytest.mark.slow
def test_all_rounds_are_used_by_ask_and_tell_and_a_folder_resumes(runs):
    tables = {"prior": PRIOR, "data": DATA, "report": QUIET, "runs": runs}
    torchrace.Campaign.start(**tables, calibrate={"rounds": 3, "batch_size": 8}, out="job")
    sizes = []
    while batch := torchrace.Campaign("job").ask():
        sizes.append(len(batch.values))
        torchrace.Campaign("job").tell(batch, [line(row) for row in batch.values])
    result = torchrace.Campaign("job").result()
    assert (sizes, result.rounds, result.total_runs) == ([8, 8, 8], 3, 24)
    assert len(result.runs.outputs) == 24 + 40 * bool(runs)
    assert_is_the_exact_posterior(result)


def test_one_run_checks_that_the_table_is_the_models():
    assert calibrated(model=line).parameters == pytest.approx(
        dict(zip("ab", MEAN, strict=True)), abs=0.01
    )
    with pytest.raises(torchrace.InputError, match="runs: the table is not this model's"):
        calibrated(model=lambda p: line(p) + 0.1)


def test_new_runs_keep_away_from_where_runs_fail():
    def model(p):
        return np.full(3, np.nan if p["a"] > 1.2 else p["b"])

    design = RNG.uniform([0, 1], [2, 3], (80, 2))
    runs = {"parameters": design, "outputs": [model({"a": a, "b": b}) for a, b in design]}
    data = {"observations": [2, 2, 2], "noise_sd": 0.3}
    result = calibrated(runs, model=model, data=data, rounds=1, batch_size=20)
    assert (result.runs.parameters["a"][80:] > 1.4).sum() <= 2
    assert result.posterior.interval()["a"][1] < 1.4


def test_a_curved_posterior_goes_on_to_the_emulator_by_default():
    tables = {
        "prior": {"mean": [0, 0], "sd": [1, 2]},
        "data": {"observations": [0], "noise_sd": 0.2},
    }
    result = fit(lambda u: u[1:] - u[0] ** 2, **tables, out=False)
    a, b = np.meshgrid(np.linspace(-4, 4, 400), np.linspace(-2, 10, 1200))
    density = np.exp(-(a**2 + b**2 / 4 + (b - a**2) ** 2 / 0.04) / 2)
    means = [np.average(own, weights=density) for own in (a, b)]
    sds = [
        np.average((own - m) ** 2, weights=density) ** 0.5
        for own, m in zip((a, b), means, strict=True)
    ]
    assert (result.posterior.emulated, result.flags) == (True, [])
    assert result.posterior.mean["u"] == pytest.approx(means, abs=0.12)
    assert result.posterior.sd["u"] == pytest.approx(sds, rel=0.15)
    assert result.total_runs < 100


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@pytest.mark.parametrize("seed", range(2))
def test_the_emulators_sampler_shares_a_thin_ring_out_evenly(seed):
    def ring(points):
        return -((points.norm(dim=1) - 1) / 0.01).square() / 2

    start = torch.tensor([0.5, 0]).double(), torch.eye(2).double()
    draws = tempered(ring, *start, 15, torch.Generator().manual_seed(seed))
    assert draws.mean(0).abs().max() < 0.07


@pytest.mark.slow
def test_an_emulated_posterior_reaches_the_far_end_of_a_curved_valley():
    times = np.linspace(0.1, 1, 10)

    def power_law(u):
        return np.exp(0.7 * u[0]) * (times + np.exp(0.7 * u[1])) ** (1 + 0.5 * u[2])

    # The data fix the factor in front so well that it can be integrated out about its best value.
    observations, grid = power_law([0.1, 0.2, 0.1]), np.linspace(-5, 5, 500)
    others = np.reshape(np.meshgrid(grid, grid), (2, -1))
    shapes = power_law([0, *others[..., None]])
    factors = shapes @ observations / np.square(shapes).sum(1)
    u = np.vstack([np.log(factors) / 0.7, others])
    loss = np.square((factors[:, None] * shapes - observations) / 0.02).sum(1) + np.square(u).sum(0)
    weights = np.exp(-loss / 2) / (factors * np.linalg.norm(shapes, axis=1))
    sd = np.sqrt(np.cov(u, aweights=weights).diagonal())
    result = torchrace.calibrate(
        model=power_law,
        prior={"mean": [0, 0, 0], "sd": 1},
        data={"observations": observations, "noise_sd": 0.02},
        uncertainty="emulated",
        out=False,
    )
    assert result.posterior.sd["u"] == pytest.approx(sd, rel=0.08)


@pytest.mark.slow
def test_doubt_far_from_the_runs_does_not_explain_the_residuals_away():
    """Small counts leave large residuals along the emulator's patterns."""
    result = real_errors.fitted("small_counts", 0)
    assert (result.posterior.emulated, result.flags) == (True, [])
    assert result.total_runs < 90


def test_the_emulator_predicts_checks_itself_and_finds_ishigamis_sensitivities():
    rng = np.random.default_rng(0)
    x, fresh = (rng.uniform(-np.pi, np.pi, (count, 3)) for count in (220, 500))
    named = dict(zip("pqr", x.T, strict=True)) | {"constant": np.ones(220)}
    emulator = torchrace.emulate({"parameters": named, "outputs": np.c_[ishigami(x), np.ones(220)]})
    values, truth = np.c_[fresh, np.ones(500)], ishigami(fresh)
    explained = 1 - np.mean((emulator(values)[:, 0].numpy() - truth) ** 2) / truth.var()
    assert explained > 0.97
    assert emulator.skill.tolist() == pytest.approx([explained, 1], abs=0.02)
    low, high = (end[:, 0].numpy() for end in emulator.interval(values))
    assert np.mean((low < truth) & (truth < high)) > 0.88
    shares = [float(own[0]) for own in emulator.sensitivity.values()]
    assert shares == pytest.approx([0.558, 0.442, 0.244, 0], abs=0.12)
    inputs = torch.tensor(values[:2], requires_grad=True)
    assert torch.autograd.gradcheck(emulator, inputs, eps=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (RUNS | {"outputs": OUTPUTS[:30]}, "runs.outputs: expected 40 rows"),
        (RUNS | {"outputs": OUTPUTS[:, :7]}, "runs.outputs: expected 20 outputs in each row"),
        (RUNS | {"outputs": np.nan * OUTPUTS}, "at least 5 runs that did not fail"),
        (RUNS | {"parameters": {"a": DESIGN[:, 0], "c": DESIGN[:, 1]}}, "no column 'b'"),
        (RUNS | {"parameters": DESIGN + 5}, "no run lies within the prior"),
        ({"outputs": OUTPUTS}, "expected parameters and outputs"),
        ("nowhere", "nowhere"),
    ],
)
def test_a_bad_table_is_refused_with_its_key_and_cause(runs, message):
    with pytest.raises(torchrace.InputError, match=message):
        calibrated(runs)


@pytest.mark.slow
def test_the_lake_example_has_its_pictures():
    result = torchrace.calibrate("custom/lake", out="lake")
    figures = {path.stem for path in Path("lake/figures").iterdir()}
    assert {"skill", "sensitivity", "table_range", "not_ruled_out", "marginals"} <= figures
    low, high = result.posterior.interval()["depth"]
    assert low < 5 < high < 6
