"""Tables of runs as people have them, and designs that are not random."""

import logging
import os

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUIET
from hypothesis import given
from hypothesis import strategies as st

import torchrace
from torchrace import storage
from torchrace.calibration.posterior.surrogate import Surrogate
from torchrace.emulation.leaving_out import Folds
from torchrace.engine.table import RunTable

DEPTHS = np.linspace(0.5, 4, 6)
HEADS = [f"at{index}" for index in range(6)]
PRIOR = {"parameters": {"top": {"lower": 1, "upper": 5}, "fade": {"lower": 0.1, "upper": 1}}}


def light(rows):
    return rows[:, :1] * np.exp(-rows[:, 1:2] * DEPTHS)


def model(p):
    return light(np.array([[p["top"], p["fade"]]]))[0]


def design(count, seed=0):
    return np.random.default_rng(seed).uniform([1, 0.1], [5, 1], (count, 2))


DESIGN, SEEN = design(24), pd.Series(model({"top": 3, "fade": 0.4}), HEADS)
TABLES = {"prior": PRIOR, "data": {"observations": SEEN, "noise_sd": 0.03}, "report": QUIET}
RUNS = {"parameters": DESIGN, "outputs": light(DESIGN)}
SWAPPED = [3, 2, 1, 0, *range(4, 24)]


def frames(names):
    return pd.DataFrame(DESIGN, names, ["top", "fade"]), pd.DataFrame(light(DESIGN), names, HEADS)


def outputs_read(parameters, outputs):
    runs = {"parameters": parameters, "outputs": outputs}
    torchrace.Campaign.start(runs=runs, **TABLES, calibrate={"budget": 50}, out="fit")
    rows = np.load("fit/runs.npy")
    assert rows["parameters"] == pytest.approx(DESIGN)
    return rows["outputs"]


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        pd.RangeIndex(24),
        pd.Index([*map(str, range(23)), "base"], name="real_name"),
        pd.Index([*map(str, range(23)), "base"], name="id"),
        pd.Index([f"job {index}" for index in range(24)]),
    ],
)
def test_rows_out_of_order_are_matched_and_absent_ones_have_failed(names, saved):
    parameters, outputs = frames(names)
    outputs = outputs.iloc[SWAPPED].drop(names[7])
    if saved:
        parameters.to_csv(parameters := "parameters.csv")
        outputs.to_csv(outputs := "outputs.csv")
    expected = light(DESIGN)
    expected[7] = np.nan
    assert outputs_read(parameters, outputs) == pytest.approx(expected, nan_ok=True)


def test_outputs_that_were_counted_anew_are_refused():
    parameters, outputs = frames(None)
    with pytest.raises(torchrace.InputError, match="expected 24 rows"):
        outputs_read(parameters, outputs.drop(7).reset_index(drop=True))


def test_names_that_never_agree_are_warned_of(caplog):
    parameters, outputs = frames([f"job{index}" for index in range(24)])
    with caplog.at_level(logging.WARNING, "torchrace"):
        outputs_read(parameters, outputs.rename(index=lambda name: f"{name}.nc"))
    assert "go by their order" in caplog.text


def test_each_series_of_parameters_goes_by_its_own_names():
    parameters, outputs = frames([f"job{index}" for index in range(24)])
    columns = {"top": parameters["top"], "fade": parameters["fade"].iloc[SWAPPED]}
    assert outputs_read(columns, outputs) == pytest.approx(light(DESIGN))


@pytest.mark.parametrize("saved", [False, True])
def test_one_table_holds_names_parameters_outputs_and_notes(saved):
    parameters, outputs = frames(None)
    table = pd.concat([outputs[HEADS[::-1]], parameters], axis=1).assign(note="looks fine")
    table.insert(0, "job", [f"job{index}" for index in range(24)])
    if saved:
        table.to_csv(table := "all.csv", index=False)
    assert outputs_read(table, table) == pytest.approx(light(DESIGN))


@given(st.integers(0, 100))
def test_errors_of_a_fold_are_those_of_a_process_without_it(seed):
    rng = np.random.default_rng(seed)
    points = torch.tensor(np.c_[rng.integers(4, size=20), rng.normal(size=20)])
    gram = (-torch.cdist(points, points)).exp() + 0.1 * torch.eye(20)
    y, folds = torch.tensor(rng.normal(size=(20, 1))), Folds.of(points)
    errors, variances = folds.errors(gram.inverse(), torch.linalg.solve(gram, y))
    assert folds.groups
    for rows, predicted in folds.groups:
        rest, own = [i for i in range(20) if i not in rows], rows[predicted]
        gain = torch.linalg.solve(gram[rest][:, rest], gram[rest][:, own]).T
        assert torch.allclose(errors[own], y[own] - gain @ y[rest])
        assert torch.allclose(
            variances[own], (gram[own][:, own] - gain @ gram[rest][:, own]).diag()
        )


def test_a_grid_with_few_levels_knows_that_it_misses_what_lies_between():
    def wavy(rows):
        return np.sin(4 * rows).sum(1, keepdims=True)

    grid = np.indices((3, 3, 3)).reshape(3, -1).T - 1.0
    emulator = torchrace.emulate({"parameters": grid, "outputs": wavy(grid + 0.3)})
    assert emulator.skill < 0.5


def test_repeats_do_not_vouch_for_each_other():
    """What nine settings hold varies widely by their luck, so this is a mean over designs."""
    new, held = design(400, 99), []
    for seed in range(6):
        rows = np.repeat(design(9, seed), 6, 0)
        outputs = light(rows) + np.random.default_rng(2).normal(0, 0.003, (54, 6))
        low, high = torchrace.emulate({"parameters": rows, "outputs": outputs}).interval(new)
        held.append((low.numpy() < light(new)) & (light(new) < high.numpy()))
    assert np.mean(held) > 0.85


def test_a_sorted_table_is_covered_whole(monkeypatch):
    monkeypatch.setattr("torchrace.emulation.emulator.MOST_RUNS", 60)
    rows = np.linspace(0, 6, 600)[:, None]
    emulator = torchrace.emulate({"parameters": rows, "outputs": np.sin(rows)})
    assert emulator.used.sum() == 60
    assert emulator(rows).numpy() == pytest.approx(np.sin(rows), abs=0.01)


def test_outputs_that_follow_different_inputs_get_processes_of_their_own():
    def apart(rows):
        return np.sin(3 * rows[:, :4]) * rows[:, 4:8]

    rows, new = np.split(np.random.default_rng(0).uniform(-1, 1, (570, 12)), [70])
    emulator = torchrace.emulate({"parameters": rows, "outputs": apart(rows)})
    real = 1 - np.square(emulator(new).numpy() - apart(new)).mean(0) / apart(new).var(0)
    assert real.min() > 0.95
    assert emulator.skill.numpy() == pytest.approx(real, abs=0.05)


@pytest.mark.parametrize(
    "top", [{"lower": 2.8, "upper": 3.2}, {"mean": 3, "sd": 0.3, "lower": 2.5}, {"value": 3}]
)
def test_runs_outside_the_prior_are_used(top):
    prior = {"parameters": {"top": top, "fade": {"lower": 0.35, "upper": 0.45}}}
    found, direct = (
        torchrace.calibrate(**source, **TABLES | {"prior": prior}, out=False).posterior
        for source in ({"runs": RUNS}, {"model": model})
    )
    assert abs(found.mean["fade"] - direct.mean["fade"]) < 0.3 * direct.sd["fade"]
    assert found.reliable
    assert found.sd["fade"] == pytest.approx(direct.sd["fade"], rel=0.2)


ROUNDS = TABLES | {"runs": RUNS, "rounds": 1, "batch_size": 4}


@pytest.mark.slow
def test_whichever_write_fails_the_job_stays_the_same(monkeypatch):
    expected, left = torchrace.calibrate(model=model, **ROUNDS, out=False), [0]

    def failing(write):
        def counted(*arguments):
            left[0] -= 1
            if left[0] == 0:
                raise OSError(28, "No space left on device")
            return write(*arguments)

        return counted

    monkeypatch.setattr(storage.os, "replace", failing(os.replace))
    monkeypatch.setattr(RunTable, "append", failing(RunTable.append))
    for number in range(1, 100):
        left[0], out = number, f"fit{number}"
        try:
            torchrace.calibrate(model=model, **ROUNDS, out=out)
        except (torchrace.RunError, OSError):
            if os.path.exists(f"{out}/manifest.json"):
                result = torchrace.resume(out, settings={"model.function": model})
            else:
                result = torchrace.calibrate(model=model, **ROUNDS, out=out)
            assert (result.rounds, result.parameters) == (1, expected.parameters)
            assert np.array_equal(result.runs.outputs, expected.runs.outputs)
        if left[0] > 0:
            break
    assert 8 < number < 99


def test_a_round_survives_a_kill_while_the_emulator_is_fitted(monkeypatch):
    made, fitting = [], Surrogate.over_the_prior

    def counted(p):
        made.append(p)
        return model(p)

    def killed(self, generator):
        if self.last:
            raise KeyboardInterrupt
        return fitting(self, generator)

    with monkeypatch.context() as patch:
        patch.setattr(Surrogate, "over_the_prior", killed)
        with pytest.raises(KeyboardInterrupt):
            torchrace.calibrate(model=counted, **ROUNDS, out="fit")
    before = len(made)
    result = torchrace.resume("fit", settings={"model.function": counted})
    assert len(made) == before
    assert len(result.runs.outputs) == 28
    assert not os.listdir("fit/receipts")
    more = torchrace.resume("fit", settings={"model.function": counted, "calibrate.rounds": 2})
    assert more.rounds == 2
    assert len(made) == before + 4
    with pytest.raises(torchrace.InputError, match="only be raised"):
        torchrace.resume("fit", settings={"model.function": counted, "calibrate.rounds": 1})


def test_rounds_are_added_to_a_campaign_under_way_and_lost_runs_are_marked():
    keys = {"rounds": 1, "batch_size": 4}
    torchrace.Campaign.start(runs=RUNS, **TABLES, calibrate=keys, out="fit").ask()
    os.truncate("fit/runs.npy", 700)
    campaign = torchrace.Campaign("fit", settings={"calibrate.rounds": 2})
    while batch := campaign.ask():
        campaign.tell(batch, light(batch.values))
    rows = np.load("fit/runs.npy")
    assert len(rows) == 32
    assert 0 < rows["failed"].sum() < 24
    assert rows["outputs"][~rows["failed"]] == pytest.approx(
        light(rows["parameters"][~rows["failed"]])
    )


def test_a_prior_that_is_too_large_to_emulate_is_refused(monkeypatch):
    monkeypatch.setattr("torchrace.limits.total_memory", lambda: 2**31)
    prior, data = {"mean": np.zeros(6000), "sd": 1}, {"observations": [1], "noise_sd": 1}
    with pytest.raises(torchrace.InputError, match=r"emulating 6,000 unknowns.* GB"):
        torchrace.Campaign.start(prior=prior, data=data, calibrate={"rounds": 1}, out=False)
