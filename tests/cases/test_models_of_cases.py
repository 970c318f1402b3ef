"""Every kind of model gets each case's inputs, however it is run."""

import json
import logging
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUIET, rows, write
from scipy import integrate
from stand_in import stand_in
from torch import nn
from wards import PRIOR, Decay, assert_alike, decay, fit, table, ward

import torchrace
from torchrace.cases import running
from torchrace.study import case_sizes

_, PLACES, SEEN = ward(6)


@pytest.fixture(scope="module")
def expected():
    return fit(SEEN, PLACES)


class InNumpy(Decay):
    def forward(self):
        return self.height.item() * np.exp(-self.rate.item() * self.x.numpy())


def test_a_function_and_a_module_that_cannot_be_batched_agree(expected):
    assert_alike(fit(SEEN, PLACES, decay), expected)
    assert_alike(fit(SEEN, PLACES, InNumpy().double()), expected)


def test_a_template_sees_the_inputs_and_printed_digits_do_no_harm(expected):
    value = "{{ height }} * math.exp(-{{ rate }} * x)"
    script = f"import math\nfor x in {{{{ x }}}}: print('%.5f' % ({value}), file=out)"
    write("model.py.in", f"out = open('outputs.csv', 'w')\n{script}\nout.close()\n")
    model = {"kind": "command", "command": [sys.executable, "-S", "model.py"], "workers": 2}
    model |= {"templates": {"model.py": "model.py.in"}, "output_file": "outputs.csv"}
    result = fit(SEEN[:2], PLACES[:2], model)
    gaps = table(result.parameters) - table(expected.parameters)[:2]
    assert np.abs(gaps / table(expected.posterior.sd)[:2]).max() < 0.2
    assert result.posterior.reliable


class Tank(nn.Module):
    """It drains, and is fed from a table by the hour."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.0))
        self.register_buffer("feed", torch.zeros(9))
        self.register_buffer("level", torch.tensor(0))

    def start(self):
        return self.level[None]

    def forward(self, t, x):
        hour = t.floor().clamp(max=5)
        feed = self.feed[hour.long()].lerp(self.feed[hour.long() + 1], (t - hour).to(self.feed))
        return feed - self.rate * x


def tanks(times, dt=0.05, **options):
    rng, count = np.random.default_rng(0), len(times)
    rate, feed, level = rng.uniform(0.5, 2, count), rng.random((count, 9)), rng.uniform(1, 3, count)

    def slope(t, x):
        return [np.interp(t, np.arange(9), each) for each in feed] - rate * x

    path = integrate.solve_ivp(slope, (0, 6), level, rtol=1e-9, atol=1e-9, dense_output=True).sol
    y = np.stack([path(np.nan_to_num(each))[case] + 0 * each for case, each in enumerate(times)])
    model = {"kind": "dynamics", "tendency": Tank(), "size": 1, "dt": dt, "times": times}
    prior = {"parameters": {"rate": {"mean": 1, "sd": 0.7, "lower": 0}}}
    cases, start = {"inputs": {"feed": feed, "level": level}}, {"from_module": "start"}
    return rate, fit(
        y, None, model, prior, {"noise_sd": 1e-3}, cases, initial_state=start, **options
    )


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.slow
def test_dynamics_get_their_times_start_and_forcing_in_a_kernel(count, caplog):
    times = np.sort(np.random.default_rng(1).uniform(0, 6, (count, 8)))
    times[0, 5:] = np.nan
    with caplog.at_level(logging.WARNING):
        rate, result = tanks(times)
    assert not caplog.records
    assert np.abs((result.parameters["rate"] - rate) / result.posterior.sd["rate"]).max() < 0.2
    assert result.posterior.reliable


def test_dynamics_of_cases_get_a_kernel_on_a_device_too(caplog):
    times = np.sort(np.random.default_rng(1).uniform(0, 6, (3, 8)))
    with stand_in(), caplog.at_level(logging.WARNING):
        _, there = tanks(times, device="cuda")
    assert not caplog.records
    assert_alike(there, tanks(times)[1], 1e-3, 1e-3)


def test_times_may_come_from_a_file_for_all_cases_or_from_the_long_table():
    times, level = np.array([0.5, 1, 2, 4]), np.array([1.0, 2, 3])
    y = level[:, None] * np.exp(-0.7 * times)
    long = {"tank": np.repeat([1, 2, 3], 4), "hour": np.tile(times, 3), "y": y.ravel()}
    pd.DataFrame(long | {"level": level.repeat(4)})[::-1].to_csv("long.csv", index=False)
    np.savetxt("times.txt", times)
    seen, hours, levels = ({"file": "long.csv", "name": name} for name in ("y", "hour", "level"))
    for given in ("times.txt", hours):
        model = {"kind": "dynamics", "tendency": Tank(), "size": 1, "dt": 0.05, "times": given}
        cases, start = {"by": "tank", "inputs": {"level": levels}}, {"from_module": "level"}
        result = fit(seen, None, model, {"sd": 1}, {"noise_sd": 1e-3}, cases, initial_state=start)
        assert result.parameters["rate"] == pytest.approx([0.7] * 3, abs=1e-3)


def test_a_coarse_time_step_is_flagged():
    assert "coarse_step" in tanks(np.tile(np.arange(1.0, 6), (3, 1)), dt=1)[1].flags


@pytest.mark.parametrize("out", [False, "campaign"])
@pytest.mark.parametrize("cases", [{}, {"pooled": ["rate"]}])
def test_ask_and_tell_gives_what_a_function_does(out, cases):
    tables = {"prior": PRIOR, "data": {"observations": SEEN, "noise_sd": 0.05}, "report": QUIET}
    tables["cases"] = {"inputs": {"x": PLACES}} | cases
    campaign = torchrace.Campaign.start(**tables, out=out, batch_size=16)
    while batch := campaign.ask():
        assert np.array_equal(batch.inputs["x"], PLACES[batch.cases])
        assert len(batch.values) <= 16
        if out:
            assert [row["case"] for row in rows(batch.file)] == list(map(str, batch.cases))
            campaign = torchrace.Campaign(out)
        named = {name: values[:, None] for name, values in batch.parameters.items()}
        campaign.tell(batch, decay(named, batch.inputs["x"]))
    assert_alike(
        campaign.result(), torchrace.calibrate(model=decay, **tables, out=False), 1e-6, 1e-6
    )


def test_an_interrupted_fit_repeats_no_batch_of_dear_runs():
    made = []

    def tiring(p, x):
        if len(made) == limit:
            raise KeyboardInterrupt
        made.append(p)
        return decay(p, x)

    limit = 50
    with pytest.raises(KeyboardInterrupt):
        fit(SEEN, PLACES, tiring, out="run")
    kept, limit = np.load("run/runs.npy"), -1
    result = torchrace.resume("run", settings={"model.function": tiring})
    assert 25 < len(kept) <= 50
    assert len(made) == 50 + result.total_runs - len(kept)
    assert np.array_equal(np.load("run/runs.npy")["case"][: len(kept)], kept["case"])
    assert_alike(result, fit(SEEN, PLACES, decay), 1e-9, 1e-9)


def test_finished_blocks_are_kept_and_blocks_change_no_result(monkeypatch, cli):
    _, x, y = ward(50)
    whole, begun, fitted = fit(y, x), [], running.fitted_at_once

    def tiring(job):
        begun.append(job.first)
        if len(begun) == 3:
            raise KeyboardInterrupt
        return fitted(job)

    monkeypatch.setattr(case_sizes, "BLOCK_NUMBERS", dict.fromkeys(["cpu", "cuda"], 15 * 62))
    monkeypatch.setattr(case_sizes, "MOST_KEPT_NUMBERS", 0)
    monkeypatch.setattr("torchrace.study.cases.fitted_at_once", tiring)
    with pytest.raises(KeyboardInterrupt):
        fit(y, x, out="run")
    assert "partial" in cli("report", "run")

    edited = Decay()
    edited.forward = lambda: 1 + Decay.forward(Decay())
    with pytest.raises(torchrace.InputError, match="other outputs"):
        torchrace.resume("run", settings={"model.function": edited})
    result = torchrace.resume("run", settings={"model.function": Decay()})
    assert begun == [0, 15, 30, 30, 45]
    assert_alike(result, whole, 1e-6, 1e-6)
    assert "no table" in str(result)
    assert json.loads((result.folder / "manifest.json").read_text())["cases"]["count"] == 50


def test_a_larger_budget_goes_on(expected):
    assert not fit(SEEN, PLACES, budget=9, out="run").cases.reliable.any()
    result = torchrace.resume("run", settings={"model.function": Decay(), "calibrate.budget": 99})
    assert_alike(result, expected, 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, decay])
def test_a_cluster_gives_the_same(model):
    pytest.importorskip("distributed")
    from torchrace.engine.cluster import connected

    with connected(2, None, "cpu") as client:
        for cases in ({}, {"shared": ["rate"]}):
            there = fit(SEEN, PLACES, model, cases=cases, client=client)
            assert_alike(there, fit(SEEN, PLACES, model, cases=cases), 1e-6, 1e-6)


def test_a_model_that_never_runs_is_an_error():
    with pytest.raises(torchrace.RunError, match="ZeroDivisionError"):
        fit(SEEN, PLACES, lambda p, x: 1 / 0)
