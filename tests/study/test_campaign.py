"""Calibration by ask and tell."""

from pathlib import Path

import numpy as np
import pytest
from helpers import Linear, write

import torchrace

EXTERNAL = """
model = { kind = "external" }
prior = { parameters = { a = { mean = 1, sd = 2 }, b = { mean = 1, sd = 0.5, lower = 0 } } }
data = { observations = [3.0, 0.5, 3.5], noise_sd = 0.05 }
report = { figures = false }
"""


def simulate(values):
    return np.column_stack([values, values.sum(1)])


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_command_line_goes_from_batch_to_batch(cli):
    printed, number = cli("ask", write("queue.toml", EXTERNAL), "--out", "job"), 1
    while f"Batch {number}" in printed:
        assert cli("ask", "job") in printed
        file = f"job/batches/{number:04d}/parameters.csv"
        values = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)
        np.savetxt("outputs.txt", simulate(values))
        printed, number = cli("tell", "job", "outputs.txt", "--batch", number), number + 1
    assert "auto converged" in printed
    found = torchrace.Campaign("job").result().parameters
    assert found == pytest.approx({"a": 3, "b": 0.5}, abs=0.1)
    assert "has ended" in cli("tell", "job", "outputs.txt", "--batch", number, status=2)


def test_a_repeated_stale_or_misshapen_tell_changes_nothing():
    method = {"method": {"name": "etki", "ensemble_size": 5}, "target": 0}
    campaign = torchrace.Campaign.start(write("queue.toml", EXTERNAL), calibrate=method)
    for _ in range(2):
        told = campaign.ask()
        campaign.tell(told, outputs := simulate(told.values))
    due = campaign.ask()
    before = contents(campaign.folder)
    for batch, table, cause in [
        (told, outputs, "told already"),
        (9, outputs, "not asked for"),
        (due, outputs, "outputs of the batch before"),
        (due, outputs[:2], "expected"),
        (due, outputs * np.nan, "every run failed"),
    ]:
        with pytest.raises(torchrace.InputError, match=cause):
            campaign.tell(batch, table)
    assert contents(campaign.folder) == before


def test_a_campaign_finds_the_closed_form_answer_despite_failed_rows_and_a_lost_state():
    linear = Linear()
    tables = linear.tables() | {"model": {"kind": "external"}}
    method = {"name": "etki", "ensemble_size": 3000}
    options = {"method": method, "target": 0, "max_iterations": 2, "restarts": 2}
    folder, runs = torchrace.Campaign.start(calibrate=options, **tables).folder, 0
    while batch := torchrace.Campaign(folder).ask():
        outputs, runs = batch.values @ linear.A.numpy().T, runs + len(batch.values)
        outputs[5::7] = np.nan
        torchrace.Campaign(folder).tell(batch, outputs)
        (saved,) = folder.glob("heats/etki*.npz")
        if batch.number == 1:
            saved.write_bytes(b"cut short")
    result = torchrace.Campaign(folder).result()
    assert result.parameters["u"] == pytest.approx(linear.posterior(2, 2)[0], abs=0.05)
    assert result.total_runs == runs


def test_an_external_model_cannot_be_run(cli):
    assert "torchrace ask" in cli("calibrate", write("queue.toml", EXTERNAL), status=2)


def test_a_single_observation_can_be_told():
    tables = {"prior": {"mean": [0, 0], "sd": 1}, "data": {"observations": [2], "noise_sd": 0.1}}
    campaign = torchrace.Campaign.start(**tables, out=False)
    while batch := campaign.ask():
        campaign.tell(batch, batch.values.sum(1, keepdims=True))
    assert campaign.result().parameters["u"] == pytest.approx([2 / 2.01] * 2, abs=1e-3)
