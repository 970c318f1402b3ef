"""Observations in their own form: gaps, labels, shapes and groups."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, ROOT, X, Y, assert_finds_the_line, fit, line, rows, write

import torchrace
from torchrace import InputError, RunError

xr = pytest.importorskip("xarray")
SITES = [f"site {index}" for index in range(20)]
FAULTS = ROOT.parent / "shared" / "problems" / "faults.py"
SPOILED = np.where(np.arange(20) == 3, -9999.0, Y)


def data(observations, **keys):
    return {"observations": observations, "noise_sd": 0.05} | keys


@pytest.mark.parametrize(
    "table",
    [
        data(SPOILED, missing=[-9999]),
        data("y.csv", missing=["gap"]),
        data(np.ma.masked_less(SPOILED, 0)),
        data(pd.Series(SPOILED, dtype="Float64").mask(SPOILED < 0)),
    ],
)
def test_hidden_values_are_missing(table):
    write("y.csv", "flow\n" + "".join(f"{'gap' if y < 0 else y}\n" for y in SPOILED))
    problem = torchrace.load_problem(
        model={"kind": "external"}, prior={"mean": 0, "sd": 1}, data=table
    )
    assert problem.n_data == 19


def test_series_are_matched_by_label_also_in_their_noise():
    def longer_and_reversed(u):
        return pd.Series([*line(u), 99.0], [*SITES, "extra"])[::-1]

    sd = pd.Series(np.linspace(0.03, 0.09, 20), SITES)
    labelled = fit(longer_and_reversed, data=data(pd.Series(Y, SITES), noise_sd=sd[::-1]))
    plain = fit(data=data(Y, noise_sd=sd.to_numpy()))
    assert labelled.parameters["u"] == pytest.approx(plain.parameters["u"])
    assert [row["label"] for row in rows(labelled.folder / "fit.csv")] == SITES


def test_an_absent_label_is_named():
    with pytest.raises(RunError, match="site 19"):
        fit(lambda u: pd.Series(line(u), [*SITES[:-1], "other"]), data=data(pd.Series(Y, SITES)))


def test_transposed_axes_are_matched():
    def field(values):
        coordinates = {"time": np.arange(4) / 10, "depth": [1, 2, 3, 4]}
        return xr.DataArray(values[:16].reshape(4, 4), coordinates)

    assert_finds_the_line(fit(lambda u: field(line(u)).T[::-1], data=data(field(Y))))


@pytest.mark.parametrize("form", [lambda y: y.reshape(4, 5), lambda y: y[:10] + 1j * y[10:]])
def test_matrices_and_complex_numbers_give_the_fit_of_their_values(form):
    result = fit(lambda u: form(line(u)), data=data(form(Y)))
    assert result.parameters["u"] == pytest.approx(fit().parameters["u"], abs=1e-6)


def test_groups_have_their_own_noise_and_are_returned_by_name():
    x, noise = np.linspace(0, 1, 200), np.random.default_rng(1).normal(size=(2, 200))
    groups = {
        "level": data(pd.Series(Y, SITES)),
        "flow": data(2 * x + 0.5 * noise[0], noise_sd="estimate"),
        "heat": data(1 + 0.01 * noise[1], noise_sd="estimate"),
    }
    result = fit(
        lambda u: {"heat": u[0] + 0 * x, "flow": u[1] * x, "level": line(u)},
        data={"groups": groups},
        report={"tensorboard": False},
    )
    assert_finds_the_line(result)
    table = pd.read_csv(result.folder / "fit.csv").groupby("group")["noise_sd"].mean()
    assert dict(table) == pytest.approx({"level": 0.05, "flow": 0.5, "heat": 0.01}, rel=0.15)
    assert (result.folder / "figures" / "fit.png").exists()


@pytest.mark.parametrize("saved", [False, True])
def test_tell_goes_by_the_labels_of_members_and_outputs(saved):
    campaign = torchrace.Campaign.start(
        model={"kind": "external"},
        prior={"mean": [0, 0], "sd": 3},
        data=data(pd.Series(Y, SITES)),
        report=QUIET,
    )
    while batch := campaign.ask():
        table = pd.DataFrame([line(u, X) for u in batch.values], columns=SITES).iloc[::-1, ::-1]
        table.rename_axis("member").to_csv("told.csv")
        if len(table) > 2:
            with pytest.raises(InputError, match="none is member"):
                campaign.tell(batch, table.rename(index={1: 0}))
        campaign.tell(batch, "told.csv" if saved else table)
    assert_finds_the_line(campaign.result())


@pytest.mark.slow
@pytest.mark.skipif(not FAULTS.is_file(), reason="no public problems")
def test_the_known_faults_stay_mended():
    done = subprocess.run([sys.executable, FAULTS], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
