"""Networks, paths and searches on which a result was easily wrong."""

import re
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUIET, fit
from torch import nn

import torchrace
from torchrace.models.recording import Recorder
from torchrace.recipe import checkpoints

HOURS = np.arange(1.0, 9.0)


def network():
    return nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))


def renamed(state, prefix):
    return {prefix + name: value for name, value in state.items()}


@pytest.mark.parametrize(
    "packed",
    [
        lambda state: {"epoch": 3, "model_state_dict": renamed(state, "module.")},
        lambda state: renamed(state, "_orig_mod."),
        lambda state: {"state_dict": renamed(state, "closure._orig_mod.") | {"scale": 1}},
    ],
)
def test_weights_are_found_in_a_checkpoint(packed, tmp_path):
    saved = network().state_dict()
    torch.save(packed(saved), tmp_path / "last.ckpt")
    found = checkpoints.state_for(checkpoints.read(tmp_path / "last.ckpt"), saved)
    torch.testing.assert_close(found, dict(saved))


def test_safetensors_are_read_and_two_candidates_are_refused(tmp_path):
    saved = network().state_dict()
    pytest.importorskip("safetensors.torch").save_file(saved, tmp_path / "net.safetensors")
    torch.testing.assert_close(checkpoints.read(tmp_path / "net.safetensors"), dict(saved))
    with pytest.raises(torchrace.InputError, match="several such networks"):
        checkpoints.state_for(renamed(saved, "a.") | renamed(saved, "b."), saved)


def test_calls_on_other_numbers_of_rows_all_count_as_typical():
    recorder = Recorder(lambda x: x)
    for rows in torch.arange(11.0)[:, None].split([5, 6]):
        recorder(rows)
    assert recorder.recording(0).calls[0].unique().tolist() == list(range(11))


def test_fields_of_other_lengths_and_lone_rows_count_too():
    fields, rows = Recorder(lambda x: x), Recorder(lambda x, t: x)
    for field in torch.arange(22.0).view(1, 2, 11).split([4, 7], 2):
        fields(field)
    rows(torch.ones(3, 2), 5.0)
    rows(torch.zeros(2), 6.0)
    (pieces,), (inputs, times) = fields.recording(0).calls, rows.recording(0).calls
    assert (pieces.shape, pieces.unique().tolist()) == ((3, 1, 2, 4), list(range(22)))
    assert (inputs[:, 0, 0].tolist(), times.tolist()) == ([1, 1, 1, 0], [5, 5, 5, 6])


def test_thinning_keeps_every_place_that_a_network_is_called_from():
    recorder = Recorder(lambda x: x)
    for call in range(30_000):
        recorder(torch.tensor([float(call % 3), call]))
    kept = recorder.recording(0).calls[0][:, 0].long().bincount()
    assert kept.min() > 0.9 * kept.max()


def test_of_two_minima_the_prior_picks_the_more_probable():
    tables = {
        "prior": {"mean": [1.0], "sd": 1},
        "data": {"observations": [9, -0.03], "noise_sd": 0.1},
    }
    result = fit(lambda u: np.array([u[0] ** 2, 0.01 * u[0]]), **tables, restarts=40, out=False)
    assert (result.restarts["u"] < 0).any()
    assert result.parameters["u"][0] > 0


class Rates(nn.Module):
    """`rule(rate, t, x)` as a tendency or a step."""

    def __init__(self, rule):
        super().__init__()
        self.rate, self.rule, self.gain = nn.Parameter(torch.tensor(0.3)), rule, 1.0

    def forward(self, t, x):
        return self.gain * self.rule(self.rate, t, x)


def path(observations, state, noise_sd=0.01, **model):
    return {
        "model": {"kind": "dynamics", "size": len(state), "times": HOURS, "dt": 0.1} | model,
        "initial_state": {"mean": state},
        "prior": {"sd": 0.2},
        "data": {"observations": observations, "noise_sd": noise_sd},
        "report": QUIET,
    }


def test_named_observables_meet_the_columns_of_their_names():
    frame = pd.DataFrame({"fast": np.exp(-0.8 * HOURS), "slow": np.exp(-0.4 * HOURS)})
    model = {"tendency": Rates(lambda k, t, x: -k * torch.tensor([1, 2]) * x)}
    model["observables"] = lambda x: {"slow": x[0], "fast": x[1]}
    result = torchrace.calibrate(**path(frame, [1.0, 1.0], **model), out=False)
    assert result.parameters["rate"] == pytest.approx(0.4, abs=1e-3)


def test_steps_are_counted_from_a_unix_time():
    model = {"step": Rates(lambda k, t, x: x + 1 + 0 * k), "start": 1.7e9, "dt": 0.01}
    problem = torchrace.load_problem(**path(HOURS, [0.0], times=1.7e9 + 0.07 * HOURS, **model))
    assert problem.forward(problem.prior.mean).tolist() == (7 * HOURS).tolist()


def test_a_path_keeps_the_increments_that_float32_is_warned_to_lose():
    model = {"step": Rates(lambda k, t, x: x + 1e-4 * k), "dt": 1e-3}
    tables = path(1000 + 0.04 * HOURS, [1000.0], **model)
    result = torchrace.calibrate(**tables, out=False)
    assert (result.parameters["rate"], result.flags) == (pytest.approx(0.4, abs=1e-3), [])
    rounded = torchrace.calibrate(**tables, settings={"model.precision": "float32"}, out=False)
    assert "low_precision" in rounded.flags


@pytest.mark.slow
def test_a_clock_in_julian_days_keeps_its_steps():
    day, tide = 2_460_000.0, Rates(lambda k, t, x: k * torch.cos(2 * torch.pi * t)[None])
    times = day + HOURS / 9
    tables = path(0.4 * np.sin(2 * np.pi * times) / (2 * np.pi), [0.0], 1e-4, tendency=tide)
    tables["model"] |= {"times": times, "start": day, "dt": 0.01}
    result = torchrace.calibrate(**tables, out=False)
    assert (result.parameters["rate"], result.flags) == (pytest.approx(0.4, abs=1e-4), [])
    tables["model"] |= {"precision": "float32", "compile": False}
    assert "low_precision" in torchrace.calibrate(**tables, budget=9, out=False).flags


def advised_step(text):
    return float(re.search(r"Set `model.dt` to ([\d.e-]*\d)", str(text))[1])


@pytest.mark.parametrize("length", [0.015, 0.0007])
def test_the_step_that_is_advised_for_a_dose_between_the_steps_cures(length):
    dose = Rates(lambda k, t, x: 0.2 / length * ((t > 2.013) & (t < 2.013 + length)) - k * x)
    added = 0.2 * np.exp(-0.4 * (HOURS - 2.013 - length / 2)) * (HOURS > 2.5)
    tables = path(np.exp(-0.4 * HOURS) + added, [1.0], tendency=dose)
    coarse = torchrace.calibrate(**tables, out=False)
    assert "coarse_step" in coarse.flags
    cured = torchrace.calibrate(**tables, settings={"model.dt": advised_step(coarse)}, out=False)
    assert (cured.parameters["rate"], cured.flags) == (pytest.approx(0.4, abs=1e-3), [])


def test_a_stiff_system_is_called_stiff_and_the_advised_step_cures():
    binding = Rates(lambda k, t, x: torch.stack([-k * x[0], 3000 * (x[0] - x[1])]))
    tables = path(np.exp(-0.4 * HOURS)[:, None].repeat(2, 1), [1.0, 0.0], tendency=binding)
    with pytest.raises(torchrace.RunError, match=r"stiff.*rate of 3e\+03.*implicit") as error:
        torchrace.calibrate(**tables, out=False)
    step = advised_step(error.value)
    cured = torchrace.calibrate(**tables, settings={"model.dt": step}, out=False)
    assert (cured.parameters["rate"], cured.flags) == (pytest.approx(0.4, abs=1e-3), [])


def test_a_blow_up_is_not_called_stiff():
    tables = path(HOURS, [1.0], tendency=Rates(lambda k, t, x: (3 + k**2) * x**2))
    with pytest.raises(torchrace.RunError, match="smaller `model.dt` may help"):
        torchrace.calibrate(**tables, out=False)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bar_of_a_switch_time_is_that_of_the_smooth_model(seed):
    def path_of(off):
        return 2 * (np.exp(-0.5 * (HOURS - off).clip(0)) - np.exp(-0.5 * HOURS))

    switch = Rates(lambda k, t, x: 1.0 * (t < 10 * k)[None] - 0.5 * x)
    noisy = path_of(3.4) + np.random.default_rng(seed).normal(0, 0.05, 8)
    result = torchrace.calibrate(**path(noisy, [0.0], 0.05, tendency=switch, dt=0.01), out=False)
    off = 10 * result.parameters["rate"]
    slopes = 10 * (path_of(off + 1e-6) - path_of(off)) / 1e-6
    assert result.posterior.sd["rate"] == pytest.approx(0.05 / np.linalg.norm(slopes), rel=0.1)
    assert result.flags == []


DAYS = ["2020-02-27", "2020-02-28 12:00", "2020-03-02"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"times": DAYS}, [0, 1.5, 4]),
        ({"times": pd.to_datetime(DAYS, format="mixed"), "time_unit": "hours"}, [0, 36, 96]),
        ({"times": np.array(DAYS, "datetime64[m]"), "start": date(2020, 2, 26)}, [1, 2.5, 5]),
        ({"times": [date(2021, 1, day) for day in (1, 2, 4)]}, [0, 1, 3]),
        (
            {"times": ["2020-03-28T13:00+01:00", "2020-03-29T14:00+02:00", "2020-03-30"]},
            [0, 1, 1.5],
        ),
        ({"times": {"file": "levels.csv", "name": "day"}}, [0, 1.5, 4]),
    ],
)
def test_dates_serve_as_times(keys, expected):
    Path("levels.csv").write_text("level;day\n" + "".join(f"1,5;{day}\n" for day in DAYS))
    clock = Rates(lambda k, t, x: 1 + 0 * k * x)
    problem = torchrace.load_problem(**path([0, 0, 0], [0.0], tendency=clock, **keys))
    assert problem.forward(problem.prior.mean).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"times": ["01/02/2020"]}, "model.times: expected a date with the year first"),
        ({"times": ["2021-02-29"]}, "no such date"),
        ({"times": DAYS, "start": 3}, "model.start: expected a date"),
        ({"times": DAYS, "start": "2020-02-28"}, "model.start: this lies after .* 2020-02-27"),
        ({"start": "2020-02-28"}, "model.start: expected a number"),
    ],
)
def test_dates_that_cannot_be_read_are_refused(keys, words):
    with pytest.raises(torchrace.InputError, match=words):
        torchrace.load_problem(**path([0], [0.0], tendency=Rates(lambda k, t, x: k * x), **keys))


def test_a_run_with_dates_resumes():
    module = Rates(lambda k, t, x: -k * x)
    keys = {"times": pd.date_range("2020-01-02", periods=8), "start": date(2020, 1, 1)}
    torchrace.calibrate(
        **path(np.exp(-0.4 * HOURS), [1.0], tendency=module, **keys), out="fit", budget=7
    )
    result = torchrace.resume("fit", settings={"model.tendency": module, "calibrate.budget": 99})
    assert result.parameters["rate"] == pytest.approx(0.4, abs=1e-3)


class Drag(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.rate = network(), nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        return -self.rate * x + 0 * self.net(x[:, None])[:, 0]


def test_exported_programs_serve_as_a_tendency_and_as_a_network():
    torch.export.save(torch.export.export(Drag(), (torch.ones(1),)), "drag.pt2")
    tables = path(np.exp(-0.4 * HOURS), [1.0], tendency="drag.pt2")
    tables["prior"]["only"] = ["rate"]
    assert torchrace.calibrate(**tables).parameters["rate"] == pytest.approx(0.4, abs=1e-3)
    inputs = torch.linspace(0, 1, 9)[:, None]
    torch.export.save(torch.export.export(network(), (inputs,)), "net.pt2")
    result = torchrace.calibrate(
        model=lambda p: p["net"](inputs)[:, 0].numpy(),
        prior={"networks": {"net": {"module": "net.pt2", "inputs": inputs, "output_sd": 1}}},
        data={"observations": inputs[:, 0], "noise_sd": 0.01},
        report=QUIET,
    )
    torch.testing.assert_close(result.networks["net"](inputs), inputs, atol=0.02, rtol=0)


def test_resuming_with_an_edited_module_is_refused():
    module = Rates(lambda k, t, x: -k * x)
    torchrace.calibrate(**path(np.exp(-0.4 * HOURS), [1.0], tendency=module), out="fit")
    assert torchrace.resume("fit", settings={"model.tendency": module}).converged
    module.gain = 1.2
    with pytest.raises(torchrace.InputError, match="the model has changed"):
        torchrace.resume("fit", settings={"model.tendency": module})


def test_ask_and_tell_gets_past_failed_steps_in_a_row():
    data = {"observations": 5 * HOURS, "noise_sd": 0.1}
    campaign, failures = (
        torchrace.Campaign.start(prior={"mean": [0], "sd": 2}, data=data, out=False),
        [],
    )
    while batch := campaign.ask():
        failures.append(failed := (batch.values > 0.2) & (batch.values < 4))
        campaign.tell(batch, np.where(failed, np.nan, batch.values * HOURS), force=True)
    assert any(a.all() and b.all() for a, b in pairwise(failures))
