from itertools import islice

import pytest
import torch
from helpers import randn

from torchrace.problem import descents


def after(steps, descend, loss, start):
    def objective(points):
        points = points.detach().requires_grad_()
        losses = loss(points)
        return losses.detach(), torch.autograd.grad(losses.sum(), points)[0]

    *_, last = islice(descend(objective, start.clone()), steps)
    return last


def rosenbrock(u):
    return (100 * (u[:, 1:] - u[:, :-1] ** 2) ** 2 + (1 - u[:, :-1]) ** 2).sum(1)


def test_lbfgs_follows_a_curved_valley_from_every_start():
    points, _ = after(200, descents.lbfgs, rosenbrock, 2 * randn(30, 2))
    assert points.numpy() == pytest.approx(1, abs=1e-5)


def test_lbfgs_gets_past_kinks():
    _, losses = after(400, descents.lbfgs, lambda u: (u - 1).abs().sum(1), 2 * randn(30, 4))
    assert losses.max() < 1e-3


@pytest.mark.parametrize("descend", [descents.adam, descents.lbfgs])
def test_each_problem_descends_by_itself(descend):
    start = randn(4, 3)
    start[3] = torch.nan
    together, alone = (after(20, descend, rosenbrock, rows) for rows in (start, start[:1]))
    assert together[0][:1].numpy() == pytest.approx(alone[0].numpy())
    assert (together[1] < rosenbrock(start))[:3].all()
