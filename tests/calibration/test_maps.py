"""Fits of maps, beside kriging, which is exact for a linear model."""

import sys

import numpy as np
import pytest
import torch
from helpers import QUIET, board_scalars, rows, write
from scipy.spatial.distance import cdist

import torchrace

SIDE, NOISE = 16, 0.05
CELLS = np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5
COVARIANCE = np.exp(-cdist(CELLS, CELLS) / 5)
RANDOM = np.random.default_rng(0)
TRUTH, *MAPS = RANDOM.normal(size=(41, len(CELLS))) @ np.linalg.cholesky(COVARIANCE).T
SEEN = RANDOM.choice(len(CELLS), 25, replace=False)
POINTS = np.eye(len(CELLS))[SEEN]
MAP = {"mean": 0, "sd": 1, "shape": [SIDE, SIDE], "length": 5}
Y = TRUTH[SEEN] + NOISE * RANDOM.normal(size=25)
DATA = {"observations": Y, "noise_sd": NOISE, "positions": CELLS[SEEN]}


def points(p):
    return p["k"].ravel()[SEEN]


def fit(model=points, data=DATA, out=False, others=None, field=MAP, **keys):
    prior = {"parameters": {"k": field} | (others or {})}
    keys = {"rounds": 4, "batch_size": 60} | keys
    return torchrace.calibrate(model=model, prior=prior, data=data, out=out, **keys)


def assert_is_kriging(result, weights=POINTS, y=Y, within=0.25):
    gain = np.linalg.solve(
        weights @ COVARIANCE @ weights.T + NOISE**2 * np.eye(len(y)), weights @ COVARIANCE
    ).T
    sd = np.sqrt(np.diag(COVARIANCE - gain @ weights @ COVARIANCE))
    mean, found = (each["k"].ravel() for each in (result.posterior.mean, result.posterior.sd))
    assert np.sqrt(np.mean(((mean - gain @ y) / sd) ** 2)) < within
    assert np.mean(found / sd) == pytest.approx(1, abs=0.12)
    assert result.flags == []


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("listed", [False, True])
def test_points_give_kriging_with_or_without_their_positions(placed, listed):
    field = MAP | {"shape": None, "positions": CELLS} if listed else MAP
    result = fit(data=DATA | {"positions": CELLS[SEEN] if placed else None}, field=field)
    assert_is_kriging(result)
    assert (result.total_runs, result.rounds) == (240, 4)


def test_a_position_does_no_harm_to_an_observation_that_is_not_local():
    strips = [CELLS[:, axis] // 2 == band for axis in (0, 1) for band in range(8)]
    weights = np.array(strips) / 32
    y = weights @ TRUTH
    data = {"observations": y, "noise_sd": NOISE, "positions": np.full((16, 2), 3.0)}
    assert_is_kriging(fit(lambda p: weights @ p["k"].ravel(), data), weights, y, 0.35)


def test_draws_of_any_number_differ_and_fit_and_are_what_forecasts_use():
    result = fit(lambda p: np.exp(points(p) / 2), DATA | {"observations": np.exp(Y / 2)}, rounds=6)
    draws = result.posterior.sample(500)["k"].reshape(500, -1)
    misfits = (np.exp(draws[:, SEEN] / 2) - np.exp(Y / 2)) / NOISE
    assert len(np.unique(draws[:, 0])) == 500
    assert np.sqrt(np.mean(misfits**2)) < 1.3
    np.testing.assert_allclose(result.forecast(500), np.exp(draws[:, SEEN] / 2))
    assert draws.std(0).mean() == pytest.approx(result.posterior.sd["k"].mean(), rel=0.05)


def test_a_plain_parameter_and_an_unknown_noise_stand_beside_a_map():
    def model(p):
        return {"points": np.tile(points(p), (4, 1)) + p["bias"], "bias": p["bias"] + 0 * Y[:3]}

    repeated = TRUTH[SEEN] + 2 + 0.2 * RANDOM.normal(size=(4, 25))
    groups = {
        "points": {"observations": repeated, "noise_sd": "estimate", "positions": CELLS[SEEN]}
    }
    groups["bias"] = {"observations": [2, 2, 2], "noise_sd": 0.1}
    result = fit(model, {"groups": groups}, others={"bias": {"mean": 0, "sd": 3}})
    assert result.noise_sd["points"] == pytest.approx(0.2, rel=0.25)
    assert result.posterior.mean["bias"] == pytest.approx(2, abs=0.05)
    assert result.posterior.sd["bias"] == pytest.approx(0.1 / 3**0.5, rel=0.3)


def test_members_that_fail_are_left_out():
    def model(p):
        return points(p) + (np.nan if int(1e6 * p["k"][0, 0]) % 10 == 0 else 0)

    result = fit(model, batch_size=80)
    assert_is_kriging(result, within=0.3)
    assert np.isfinite(result.forecast(40)).all()


def test_doubtful_maps_are_flagged():
    assert "members_miss_data" in fit(rounds=1).flags
    assert "surprising_data" in fit(data=DATA | {"observations": 8 * Y}).flags
    weights = RANDOM.normal(size=(40, 1100)) / 33
    data = {"observations": weights @ RANDOM.normal(size=1100), "noise_sd": NOISE}
    result = torchrace.calibrate(
        model=lambda u: weights @ u,
        prior={"mean": np.zeros(1100), "sd": 1},
        data=data,
        calibrate={"method": "esmda", "batch_size": 60},
        out=False,
    )
    assert "few_members" in result.flags
    misfits = (result.forecast(50) - data["observations"]) / NOISE
    assert np.sqrt(np.mean(misfits**2)) < 5  # The prior's draws have 28.


def test_the_budget_is_kept_and_a_job_too_large_is_refused_at_once():
    result = fit(rounds=None, batch_size=None, budget=250)
    assert (result.total_runs, result.posterior.reliable) == (246, True)
    with pytest.raises(torchrace.InputError, match=r"a batch_size of [\d,]+ would fit"):
        fit(field=MAP | {"shape": [600, 600]}, batch_size=100_000)


def test_finished_runs_of_realisations_are_not_made_again():
    maps, seen = np.reshape(MAPS, (40, SIDE, SIDE)), []
    runs = {"parameters": {"k": maps[:30]}, "outputs": np.array(MAPS)[:30, SEEN]}
    result = fit(
        lambda p: seen.append(p["k"]) or points(p), field={"realisations": maps}, runs=runs
    )
    np.testing.assert_allclose(seen[1:11], maps[30:])  # The first run checks the table.
    assert len(seen) == result.total_runs == 1 + 10 + 3 * 40
    assert result.posterior.reliable


@pytest.mark.slow
def test_a_campaign_gives_the_same_maps_and_shows_them(cli):
    netcdf = pytest.importorskip("netCDF4")
    tables = {"prior": {"parameters": {"k": MAP}}, "data": DATA}
    folder = torchrace.Campaign.start(**tables, calibrate={"rounds": 3, "batch_size": 20}).folder
    while batch := torchrace.Campaign(folder).ask():
        maps = [np.loadtxt(batch.file.with_name(row["k"])) for row in rows(batch.file)]
        torchrace.Campaign(folder).tell(batch, [points({"k": each}) for each in maps])
    members = np.load(folder / "members.npz")["k"]
    np.testing.assert_allclose(members, fit(rounds=3, batch_size=20).ensemble["k"], atol=1e-6)
    cli("export", folder, "--netcdf", "draws.nc")
    with netcdf.Dataset("draws.nc") as file:
        np.testing.assert_array_equal(file["k"][:], members)
        assert file["k_1"][0] == 0.5
    assert (folder / "figures/maps.png").exists()
    assert board_scalars(folder / "tensorboard/posterior")[1] == ["maps"]


def test_a_program_reads_its_map_from_a_file():
    write(
        "run.py", "v = open('k.txt').read().split()\nprint(v[0], v[5], file=open('out.txt', 'w'))"
    )
    model = {
        "kind": "command",
        "command": [sys.executable, "-S", "run.py"],
        "output_file": "out.txt",
    }
    data = {"observations": [1, -1], "noise_sd": 0.1}
    result = fit(model, data, field=MAP | {"shape": [2, 3], "length": 1}, batch_size=12, rounds=3)
    assert result.parameters["k"][[0, 1], [0, 2]] == pytest.approx([1, -1], abs=0.1)


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k = torch.nn.Parameter(torch.zeros(SIDE, SIDE))
        self.net = torch.nn.Sequential(
            torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        )

    def forward(self):
        return self.k.flatten()[SEEN] + 0.01 * self.net(torch.linspace(0, 1, 25)[:, None])[:, 0]


@pytest.mark.parametrize("networks", [None, {"net": {"output_sd": 0.1}}])
def test_a_modules_parameter_is_a_map(networks):
    prior = {"parameters": {"k": {"sd": 1, "length": 5}}, "networks": networks}
    prior |= {} if networks else {"only": ["k"]}
    result = torchrace.calibrate(
        model=Layer(), prior=prior, data=DATA, rounds=4, batch_size=50, report=QUIET
    )
    np.testing.assert_allclose(result.module().detach(), Y, atol=0.05)


@pytest.mark.parametrize("name", ["teki", "esmda", "iekf"])
def test_the_papers_methods_localize_a_map_beside_a_plain_parameter(name):
    method = {"name": name, "ensemble_sizes": [20]}
    race = torchrace.race(
        model={"kind": "torch", "function": lambda p: p["k"].flatten(1)[:, SEEN] + p["a"][:, None]},
        prior={"parameters": {"k": MAP, "a": {"mean": 0, "sd": 0.1}}},
        data=DATA,
        methods=[method, method | {"localization": 5, "label": "local"}],
        race={"trials": 2, "targets": [0.01], "max_iterations": 4, "prune": False},
        report=QUIET,
    )
    plain, local = (
        np.sqrt(np.mean((each[:, :-1] - TRUTH) ** 2)) for each in race.estimates.values()
    )
    assert local < 0.9 * plain
