"""Gathered launches: on the strict stand-in, and with `-m cuda` on a real GPU."""

from contextlib import nullcontext

import equations
import pytest
import torch
from helpers import QUIET, SMALL_RACE, write
from stand_in import StandIn, stand_in

import torchrace
from torchrace import trialwise
from torchrace.engine import executors, gathering

SIZES = [{"name": name, "ensemble_sizes": [6, 10, 20]} for name in ("teki", "etki")]
FORCING = {"parameterization": {"kind": "module"}, "prior": {"mean": 0, "sd": 0.1}}


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.cuda)])
def real(request):
    with stand_in() if request.param == "stand-in" else nullcontext():
        yield request.param == "gpu"


def raced(**tables):
    """Every heat as it has ended, and the launches that they took."""
    before = StandIn.launches
    race = torchrace.race(write("r.toml", SMALL_RACE), device="cuda", report=QUIET, **tables)
    heats = {heat.id: trialwise.flatten(heat.record) | heat.curves() for heat in race._run.heats}
    return heats, StandIn.launches - before


@pytest.mark.parametrize("prune", [False, True])
def test_gathering_saves_launches_and_changes_no_result(prune, real, monkeypatch):
    rules = {"trials": 4, "max_iterations": 12, "prune": prune, "verify": 1}
    tables = {"methods": [*SIZES, "auto", "uki"], "race": rules}
    gathered, few = raced(**tables)
    monkeypatch.setattr(executors, "GatheringExecutor", executors.Executor)
    in_turn, many = raced(**tables)
    torch.testing.assert_close(gathered, in_turn, rtol=0, atol=0, equal_nan=True)
    assert real or few < many / 2


@pytest.mark.parametrize("name", ["nn_informative", "epidemic"])
def test_batches_share_a_launch_while_it_has_room(name, real):
    if name in equations.CASES:
        problem = equations.CASES[name].problem(times=[0.7, 1])
    else:
        short = {"model.spinup": 0, "model.window": 0.1}
        data = {"observations": 3.0, "noise_sd": 1}
        start = {"mean": 0, "sd": 1}
        problem = torchrace.load_problem(
            name, settings=short, data=data, initial_state=start, **FORCING
        )
    problem, generator = problem.to("cuda"), torch.Generator("cuda")
    batches = [
        gathering.Runs(
            problem,
            problem.prior.sample(count, generator),
            problem.model.draw(count, generator, problem.device),
        )
        for count in (5, 9, 2, 3)
    ]
    alone = [problem.run(points, draws) for _, points, draws in batches]
    before, problem.chunk = StandIn.launches, 11
    torch.testing.assert_close(list(gathering.launched(batches)), alone, rtol=0, atol=0)
    assert real or StandIn.launches - before == 2
