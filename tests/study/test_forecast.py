"""A forecast is the model at the posterior's draws, so plain code can compute it again."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUIET, rows, write

import torchrace

HOURS, LATER = np.arange(1.0, 9.0), np.array([12.0, 16.0])
PRIOR = {"parameters": {"dose": {"lower": 1, "upper": 10}, "rate": {"lower": 0.05, "upper": 1}}}
NOISE = 0.05 * np.random.default_rng(0).normal(size=(3, 8))
SEEN = {"observations": 6 * np.exp(-0.3 * HOURS) + NOISE[0], "noise_sd": 0.05}
GROUPS = {"groups": {"later": {}, "seen": SEEN}}


def level(p, hours=HOURS):
    """`[..., time]`, for one member or for any number of draws."""
    dose, rate = (np.asarray(p[name])[..., None] for name in ("dose", "rate"))
    return dose * np.exp(-rate * np.asarray(hours))


def both(p):
    return {"seen": level(p), "later": level(p, LATER)}


def batched(p):
    return {name: torch.from_numpy(part) for name, part in both(p).items()}


class Both(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dose, self.rate = (torch.nn.Parameter(torch.tensor(v).double()) for v in (5.0, 0.5))
        self.register_buffer("hours", torch.tensor(LATER))

    def forward(self):
        times = {"seen": torch.tensor(HOURS), "later": self.hours}
        return {name: self.dose * (-self.rate * t).exp() for name, t in times.items()}


class Tank(torch.nn.Module):
    """It starts with the dose, and an inflow holds it above zero."""

    def __init__(self):
        super().__init__()
        self.dose, self.rate = (torch.nn.Parameter(torch.tensor(v)) for v in (5.0, 0.5))
        self.register_buffer("inflow", torch.tensor(0.0))

    def start(self):
        return self.dose[None]

    def forward(self, x):
        return self.inflow - self.rate * x


def filled(p, hours, inflow):
    rest = inflow / p["rate"]
    return level(p | {"dose": p["dose"] - rest}, hours) + rest[..., None]


def calibrate(model, data=SEEN, out=False, **more):
    return torchrace.calibrate(model=model, prior=PRIOR, data=data, out=out, **more)


def tank(times=HOURS, **more):
    model = {"kind": "dynamics", "tendency": Tank(), "size": 1, "dt": 0.05, "times": times}
    return calibrate(model, initial_state={"from_module": "start"}, **more)


@pytest.mark.parametrize(
    "model",
    [both, {"kind": "torch", "function": batched}, Both(), lambda p: level(p, [*LATER, *HOURS])],
    ids=["function", "batched", "module", "flat"],
)
def test_a_group_without_observations_is_forecast_and_changes_no_fit(model):
    result, plain = calibrate(model, GROUPS), calibrate(level)
    assert result.flags == []
    assert result.parameters == pytest.approx(plain.parameters, rel=1e-3)
    real = level(result.posterior.sample(400, 3), LATER)
    np.testing.assert_allclose(result.forecast(400, 3)["later"], real, rtol=1e-9)
    stated = result.posterior.replicate(2000)["later"]
    np.testing.assert_allclose(stated.std(0), real.std(0), rtol=0.15)
    assert (abs(stated.mean(0) - real.mean(0)) < 0.25 * real.std(0)).all()


def test_the_run_that_shows_a_shape_is_counted_and_check_makes_none(cli):
    seen = []
    result = calibrate(lambda p: seen.append(p) or both(p), GROUPS, budget=40)
    assert len(seen) == result.total_runs <= 40
    write("model.py", "def f(p):\n    raise SystemExit('it ran')")
    assert "valid" in cli("check", write("r.toml", RECIPE))
    assert "it ran" in cli("calibrate", "r.toml", status=2)


def test_blank_observations_give_a_forecast_its_labels_and_a_noise_its_replicates():
    def model(p):
        return both(p) | {"later": pd.Series(level(p, [20, 16, 12]), [20, 16, 12])}

    blank = {"observations": pd.Series(np.nan, LATER)}
    result = calibrate(model, {"groups": {"seen": SEEN, "later": blank}}, out="a", report=QUIET)
    assert [row["label"] for row in rows("a/forecast.csv")] == ["12", "16"]
    real = level(result.posterior.sample(4000), LATER)
    for column, share in (("low", 0.025), ("high", 0.975)):
        found = [float(row[column]) for row in rows("a/forecast.csv")]
        assert (abs(found - np.quantile(real, share, 0)) < 0.3 * real.std(0)).all()
    noisy = calibrate(both, {"groups": {"seen": SEEN, "later": {"noise_sd": 2}}})
    assert noisy.posterior.replicate(2000)["later"].std(0) == pytest.approx([2, 2], rel=0.1)


def test_a_table_of_runs_shows_the_shape_and_its_emulator_gives_the_band():
    p = {"dose": np.linspace(4, 8, 64), "rate": 0.2 + 0.2 * (np.arange(64) * 0.618 % 1)}
    runs = {"parameters": p, "outputs": both(p)}
    result = calibrate(None, GROUPS, runs=runs, out="a", report=QUIET)
    real = level(result.posterior.sample(2000), LATER)
    found = [float(row["median"]) for row in rows("a/forecast.csv")]
    assert (abs(found - np.median(real, 0)) < 0.5 * real.std(0)).all()
    with pytest.raises(torchrace.InputError, match="no model to run"):
        result.forecast(5)


def test_inputs_reach_a_function_and_a_module_in_any_shape():
    hours = np.linspace(0, 30, 7)
    result = calibrate(level)
    expected = level(result.posterior.sample(5), hours)
    np.testing.assert_allclose(result.forecast(5, inputs={"hours": hours}), expected)
    result = calibrate(model := Both(), GROUPS)
    expected = level(result.posterior.sample(5), hours)
    np.testing.assert_allclose(result.forecast(5, inputs={"hours": hours})["later"], expected)
    assert model.hours.tolist() == LATER.tolist()
    assert result.forecast(5)["later"].shape == (5, 2)


def test_a_path_goes_on_to_other_times_with_other_inputs():
    result, hours = tank(), np.array([30, 0.5, 12.25])
    found = result.forecast(6, 1, {"inflow": 2}, hours)
    np.testing.assert_allclose(found, filled(result.posterior.sample(6, 1), hours, 2), rtol=1e-5)


def test_dates_count_from_the_origin_of_the_fit():
    result = tank(pd.date_range("2020-01-01", periods=8))
    found = result.forecast(4, times=["2020-01-11", "2020-01-21"])
    np.testing.assert_allclose(found, level(result.posterior.sample(4), [10, 20]), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"inputs": {"inflwo": 1}}, "did you mean 'inflow'"),
        ({"inputs": {"rate": 1}}, "inputs.rate: this is a parameter"),
        ({"inputs": {"inflow": np.nan}}, "inputs.inflow"),
        ({"times": [-1]}, "times: -1 lies before"),
        ({"times": ["2020-01-01"]}, "no dates"),
        ({"count": 0}, "positive whole number"),
    ],
)
def test_a_bad_forecast_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(torchrace.InputError, match=cause):
        tank().forecast(**arguments)


def test_runs_that_fail_are_named_and_not_hidden(caplog):
    def model(p, limit=99.0):
        assert p["dose"] < limit, "too much"
        return level(p)

    result = calibrate(model)
    found = result.forecast(40, inputs={"limit": result.parameters["dose"]})
    failed = result.posterior.sample(40)["dose"] >= result.parameters["dose"]
    assert np.isnan(found).all(1).tolist() == failed.tolist()
    assert f"{failed.sum()} of the forecast's 40 runs" in caplog.text
    with pytest.raises(torchrace.InputError, match="too much"):
        result.forecast(4, inputs={"limit": 0})
    with pytest.raises(torchrace.InputError, match="needs error bars"):
        calibrate(level, uncertainty="none").forecast()


def test_each_case_is_forecast_with_its_own_inputs_and_times():
    inflow, truth = np.array([0.0, 1, 2]), {"dose": np.full(3, 6.0), "rate": np.full(3, 0.3)}
    data = {"observations": filled(truth, HOURS, inflow) + NOISE, "noise_sd": 0.05}
    result = tank(data=data, cases={"inputs": {"inflow": inflow}})
    draws, hours = result.posterior.sample(5), np.array([[10.0, 11], [12, 13], [20, 30]])
    for inputs, times, expected in [
        (None, None, filled(draws, HOURS, inflow)),
        ({"inflow": 2 * inflow}, LATER, filled(draws, LATER, 2 * inflow)),
        ({"inflow": 3}, hours, filled(draws, hours, 3)),
    ]:
        np.testing.assert_allclose(result.forecast(5, 0, inputs, times), expected, rtol=1e-4)


def test_cases_may_have_a_group_without_observations():
    seen = {"observations": 6 * np.exp(-0.3 * HOURS) + NOISE, "noise_sd": "estimate"}
    result = calibrate(both, {"groups": {"later": {}, "seen": seen}}, cases={}, out="a")
    plain = calibrate(level, seen, cases={})
    np.testing.assert_allclose(result.posterior.sd["rate"], plain.posterior.sd["rate"], rtol=1e-3)
    expected = level(result.posterior.sample(5), LATER)
    np.testing.assert_allclose(result.forecast(5)["later"], expected)
    np.testing.assert_allclose(result.posterior.replicate(5)["later"], expected)


RECIPE = f"""
[model]
kind = "function"
function = "model.py:f"

[prior.parameters]
dose = {{ lower = 1, upper = 10 }}
rate = {{ lower = 0.05, upper = 1 }}

[data.groups.seen]
observations = {SEEN["observations"].tolist()}
noise_sd = 0.05

[data.groups.later]

[report]
tensorboard = false
"""
MODEL = """
import numpy as np

def f(p, hours=(12, 16)):
    times = {"seen": np.arange(1, 9), "later": np.array(hours)}
    return {name: p["dose"] * np.exp(-p["rate"] * t) for name, t in times.items()}
"""


def test_the_command_adds_scenarios_to_the_report_until_the_fit_changes(cli):
    write("model.py", MODEL)
    result = torchrace.calibrate(write("r.toml", RECIPE), out="job", report=QUIET, budget=60)
    write("hours.csv", "hour\n10\n20\n30\n")
    printed = cli("forecast", "job", "--count", 50, "--input", "hours=hours.csv", "--name", "long")
    assert "Forecast 'long', from 50 draws" in printed
    expected = np.median(level(result.posterior.sample(50), [10, 20, 30]), 0)
    found = [float(row["median"]) for row in rows("job/forecasts/long.csv")]
    np.testing.assert_allclose(found[-3:], expected)
    assert "forecasts" in result.plot()
    assert pickle.loads(pickle.dumps(calibrate(level))).forecast(3).shape == (3, 8)
    assert "letters" in cli("forecast", "job", "--name", "../up", status=2)
    assert "'long'" not in str(
        torchrace.resume("job", settings={"calibrate.uncertainty": "emulated"})
    )


def test_a_program_is_forecast_through_its_template(cli):
    write(
        "run.py.j2",
        "import math\n"
        "for t in {{ hours | default([1, 2, 3, 4, 5, 6, 7, 8]) }}:\n"
        "    print({{ dose }} * math.exp(-{{ rate }} * t), file=open('out.txt', 'a'))",
    )
    model = {
        "kind": "command",
        "command": [sys.executable, "-S", "run.py"],
        "output_file": "out.txt",
    }
    result = calibrate(model | {"templates": {"run.py": "run.py.j2"}, "workers": 2})
    found = result.forecast(3, inputs={"hours": LATER})
    np.testing.assert_allclose(found, level(result.posterior.sample(3), LATER))


@pytest.mark.parametrize("out", ["job", False])
@pytest.mark.parametrize("cases", [None, {}])
def test_a_campaign_asks_for_its_forecast_in_batches(out, cases):
    seen = SEEN if cases is None else SEEN | {"observations": SEEN["observations"] + NOISE}
    data = {"groups": {"seen": seen, "later": {}}}
    campaign = torchrace.Campaign.start(
        prior=PRIOR, data=data, cases=cases, batch_size=16, out=out, report=QUIET
    )
    with pytest.raises(torchrace.InputError, match="has not ended"):
        campaign.forecast()
    while batch := campaign.ask():
        campaign.tell(batch, both(batch.parameters))
    with pytest.raises(torchrace.InputError, match="campaign.forecast"):
        campaign.result().forecast(20)
    campaign.forecast(20)
    while batch := campaign.ask():
        assert len(batch.values) <= 16
        campaign.tell(batch, level(batch.parameters, [5, 50, 500]))
    result = campaign.result()
    np.testing.assert_allclose(
        result.forecast(20), level(result.posterior.sample(20), [5, 50, 500])
    )
    assert cases is not None or result.posterior.replicate(4)["later"].shape == (4, 2)
