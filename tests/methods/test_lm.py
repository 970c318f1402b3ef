import numpy as np
import pytest
import torch
from helpers import QUIET, Linear, randn, rows, seeded
from scipy.optimize import least_squares

import torchrace
from torchrace.engine.oracle import WhitenedProblem
from torchrace.methods.local import LocalModel


@pytest.mark.parametrize("jacobian", ["autograd", "finite-difference"])
def test_lm_finds_the_mode_of_a_linear_problem(jacobian):
    linear = Linear()
    found = torchrace.calibrate(
        method={"name": "lm", "jacobian": jacobian}, target=0, **linear.tables()
    )
    np.testing.assert_allclose(found.parameters["u"], linear.posterior()[0], atol=1e-5)


def test_on_the_smooth_control_lm_agrees_with_scipy():
    problem = torchrace.load_problem("custom/smooth")

    def residual(u):
        u = torch.from_numpy(u)
        return torch.cat([problem.misfit(problem.forward(u)), problem.prior.to_white(u)]).numpy()

    expected = least_squares(residual, problem.prior.mean.numpy(), xtol=1e-12, ftol=1e-12).x
    found = torchrace.calibrate("custom/smooth", restarts=3, report=QUIET)
    np.testing.assert_allclose(found.restarts["forcing"], [expected] * 3, atol=1e-4)


def test_jacobians_through_a_network_and_the_kernel_match_differences():
    problem = torchrace.load_problem(
        "custom/smooth",
        parameterization={"kind": "module", "arguments": {"hidden": 2}, "fit_steps": 5},
        prior={"sd": 0.1},
    )
    oracle, points = WhitenedProblem(problem), randn(2, 7)
    draws = oracle.draw(2, seeded())
    columns = [
        (oracle.misfits(points + step, draws) - oracle.misfits(points - step, draws)) / 2e-5
        for step in 1e-5 * torch.eye(7).double()
    ]
    found = oracle.linearise(points, draws)[1]
    torch.testing.assert_close(found, torch.stack(columns, -1), rtol=1e-5, atol=1e-5)


def test_the_step_survives_a_jacobian_whose_square_overflows():
    jacobian, misfit = 1e200 * randn(1, 5, 3), randn(1, 5, seed=1)
    step = LocalModel(randn(1, 3), misfit, jacobian).gauss_newton().step(torch.ones(1, 1).double())
    expected = -np.linalg.lstsq(jacobian[0] / 1e200, misfit[0])[0]
    np.testing.assert_allclose(1e200 * step[0], expected)


def test_a_jacobian_costs_a_run_for_each_unknown_and_a_step_one():
    race = {"targets": [1e6], "trials": 2}
    (score,) = torchrace.race(methods=["lm"], race=race, **Linear(unknowns=3).tables()).scores
    assert (score.cost_mean, score.total_runs_mean) == (4, 5)


def test_chaos_stalls_lm_and_it_ranks_last():
    race = torchrace.race(
        "l96_grid", trials=3, methods=["lm", "uki"], race={"targets": [1.2]}, report=QUIET
    )
    (row,) = rows(race.folder / "lm.csv")
    assert race.winners == {1.2: ("uki",)}
    assert float(row["jacobian_norm_median"]) > 1e20
    assert int(row["stalled"]) == 3
    assert float(row["rmse_mean"]) > 3
    assert float(row["delta_u_mean"]) < 1e-3
