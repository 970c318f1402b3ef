"""Networks, paths and searches on which a result was easily wrong."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUIET, fit, warned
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
    assert recorder.stacked(0)[0].unique().tolist() == list(range(11))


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


def test_increments_that_float32_loses_are_named_and_float64_cures_them():
    model = {"step": Rates(lambda k, t, x: x + 1e-4 * k), "dt": 1e-3}
    tables = path(1000 + 0.04 * HOURS, [1000.0], **model)
    assert warned(torchrace.calibrate(**tables, out=False), "`model.precision`")
    cured = torchrace.calibrate(**tables, settings={"model.precision": "float64"}, out=False)
    assert (cured.parameters["rate"], cured.warnings) == (pytest.approx(0.4, abs=1e-3), [])


def test_a_dose_between_the_steps_is_noticed():
    dose = Rates(lambda k, t, x: 10.0 * ((t > 2.005) & (t < 2.02)) - k * x)
    result = torchrace.calibrate(**path(np.exp(-0.3 * HOURS), [1.0], tendency=dose), out=False)
    assert warned(result, "time step is too coarse")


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
