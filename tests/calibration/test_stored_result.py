"""A folder keeps its result, and its doubts are flags."""

import re

import numpy as np
from helpers import ROOT, X, Y, fit, line

import torchrace
from torchrace.calibration import saved
from torchrace.calibration.flags import Flag
from torchrace.calibration.steps.sequence import Steps
from torchrace.report.doubts import OF_CASES, SENTENCES

PERSISTENT = {"observations": Y + 0.2 * np.sin(9 * X), "noise_sd": 0.05, "model_error": "estimate"}


def forbidden(*_):
    raise AssertionError("this was worked out again")


def test_reports_and_resume_read_the_result_and_work_nothing_out_again(monkeypatch, cli):
    first = fit(data=PERSISTENT)
    monkeypatch.setattr(saved, "concluded", forbidden)
    monkeypatch.setattr(Steps, "advanced", forbidden)
    monkeypatch.setattr("torchrace.methods.local.LocalModel.gauss_newton", forbidden)
    cli("report", first.folder)
    again = torchrace.resume(first.folder, settings={"model.function": line})
    assert str(again) == str(first)
    assert np.array_equal(again.posterior.sample(5)["u"], first.posterior.sample(5)["u"])
    assert np.array_equal(again.posterior.replicate(5), first.posterior.replicate(5))


def test_a_lost_or_damaged_result_is_made_again_from_the_heats():
    first = fit(data=PERSISTENT)
    (first.folder / "fit.npz").write_bytes(b"damaged")
    assert str(torchrace.resume(first.folder, settings={"model.function": line})) == str(first)
    assert "spread.mean" in np.load(first.folder / "fit.npz")


def test_going_on_replaces_the_result():
    first = fit(budget=fit().total_runs - 1)
    assert (first.flags, first.posterior.reliable) == (["unchecked"], False)
    more = torchrace.resume(first.folder, settings={"model.function": line, "calibrate.budget": 99})
    assert (more.flags, more.warnings, more.posterior.reliable) == ([], [], True)


def test_a_thousand_restarts_are_stored_in_as_many_arrays_as_three():
    def arrays(restarts):
        folder = fit({"kind": "torch", "function": curved}, restarts=restarts).folder
        return len(np.load(next(folder.glob("heats/auto-*.npz"))))

    def curved(u):
        return (u[:, :1] / 3).exp() + u[:, 1:] * u.new_tensor(X)

    assert arrays(1000) == arrays(3)


def test_every_flag_has_its_sentence_and_its_row_in_the_manual():
    assert {*SENTENCES, *OF_CASES} == set(Flag)
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    assert set(Flag(~Flag(0)).names) <= set(re.findall(r"`(\w+)`", page))


def test_another_minimum_that_fits_as_well_spoils_the_error_bars():
    result = fit(lambda u: line([u[0], u[1] ** 2]), restarts=8, out=False)
    assert result.flags == ["restarts_disagree", "rival_minimum"]
    assert (len(result.warnings), result.posterior.reliable) == (2, False)


def test_a_remark_leaves_the_error_bars_reliable():
    result = fit(prior={"mean": [0, 0], "sd": [3, 0.45]}, out=False)
    assert result.flags == ["outside_prior"]
    assert result.posterior.reliable
