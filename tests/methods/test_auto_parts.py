"""Each part of `auto` against closed forms."""

import math

import pytest
import torch
from helpers import Linear, randn, seeded
from hypothesis import given
from hypothesis import strategies as st

from torchrace import trialwise
from torchrace.methods.auto.cloud import Cloud
from torchrace.methods.auto.curvature import History
from torchrace.methods.auto.multistart import Multistart
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.secant import Secant
from torchrace.methods.auto.stencil import Stencil
from torchrace.methods.auto.step import best_step
from torchrace.methods.local import LocalModel

ONE = torch.ones(1).double()


def local(linear, centre=None):
    centre = torch.zeros(1, linear.unknowns).double() if centre is None else centre
    return LocalModel(centre, linear.misfits(centre), linear.A[None])


def run(function, points, wanted):
    return function(points).where(wanted[..., None], math.nan)


@given(seed=st.integers(0, 999), share=st.floats(0.01, 0.9), data=st.integers(1, 6))
def test_a_step_is_the_best_within_its_radius(seed, share, data):
    linear = Linear(3, data, seed)
    model, full = local(linear), linear.posterior()[0]
    solver, radius = model.gauss_newton(), share * full.norm()[None]
    torch.testing.assert_close(solver.step()[0], full)
    torch.testing.assert_close(solver.decrement, model.gain(solver.step()))
    step = solver.step(solver.damping(radius))
    assert step.norm().item() == pytest.approx(radius.item(), rel=1e-4)
    others = radius * torch.nn.functional.normalize(randn(200, 3, seed=seed), dim=1)
    assert model.gain(step) >= model.gain(others).max() - 1e-6


def test_the_trail_learns_curvature_and_the_step_follows_the_valley():
    def valley(points):
        return torch.stack([100 * (points[..., 1] - points[..., 0] ** 2), points[..., 0] - 1], -1)

    origin = torch.zeros(1, 2).double()
    model = LocalModel(origin, valley(origin), torch.tensor([[[0.0, 100], [1, 0]]]).double())
    point = torch.tensor([[0.3, 0.0]]).double()
    history = History.empty(model).extended(point, valley(point), ONE > 0)
    curvature = history.curvature(model, origin, 10 * ONE, 0 * ONE)
    torch.testing.assert_close(curvature.jacobian(point)[0, 0, 0].item(), -60.0, rtol=1e-3, atol=0)
    ((x, y),) = best_step(model, curvature, 0.3 * ONE).offset.tolist()
    assert y == pytest.approx(x**2, rel=0.01)


@pytest.mark.parametrize(
    ("blur", "noise", "error"),
    [
        (lambda y: y, (0, 1e-9), 1e-9),
        (lambda y: y.round(decimals=5), (1e-6, 1e-5), 0.02),
        (lambda y: y.round(decimals=1), (0, 0.1), 0.5),
        (lambda y: y + 0.05 * torch.randn_like(y), (0.03, 0.1), 0.25),
    ],
    ids=["exact", "printed", "coarse", "noisy"],
)
def test_a_stencil_finds_the_noise_and_the_slopes_despite_it(blur, noise, error):
    torch.manual_seed(0)
    linear = Linear(3, 40)
    linear.A = 10 * linear.A
    model = LocalModel.flat(torch.zeros(1, 3).double(), 40)
    model.misfit, stencil = blur(linear.misfits(model.centre)), Stencil.first(model.centre)
    while stencil.pending:
        misfits = run(lambda p: blur(linear.misfits(p)), stencil.points(), stencil.wanted())
        stencil, model = stencil.measured(model, misfits)
    assert noise[0] <= stencil.noise < noise[1]
    assert (model.jacobian[0] - linear.A).norm() < error * linear.A.norm()


def test_steep_curvature_does_not_pass_for_noise():
    model = LocalModel(torch.zeros(1, 1).double(), 1e3 * ONE[None], torch.zeros(1, 1, 1).double())
    stencil = Stencil.first(model.centre)
    while stencil.pending:
        misfits = run(lambda p: 1e3 * (200 * p).exp(), stencil.points(), stencil.wanted())
        stencil, model = stencil.measured(model, misfits)
    assert stencil.noise < 0.1 * 1e3 * (200 * 1e-4)


def searched(function, centre, data):
    search = Secant.start(centre, data)
    while not search.ended.all():
        search = search.learned(run(function, search.points(), search.wanted()), seeded()).planned()
    return search


def test_the_secant_search_takes_one_jacobian_and_one_step_on_a_linear_model():
    linear = Linear(8, 12)
    search = searched(linear.misfits, torch.zeros(1, 8).double(), 12)
    torch.testing.assert_close(search.model.centre[0], linear.posterior()[0])
    assert search.runs == 8 + 2 + 1


def test_a_fresh_start_is_made_only_for_a_poor_fit_of_a_curved_model():
    def ended(function):
        search = searched(function, torch.full((1, 1), 0.1).double(), 2)
        multistart = Multistart.none(search.model)
        multistart = multistart.after(search, multistart.excess(search, None), search.ended)
        return bool(multistart.worthwhile(search, torch.ones(1, 2), None))

    assert ended(lambda p: torch.cat([9 * (3 * p).sin() - 5, 30 + 0 * p], -1))
    assert not ended(lambda p: torch.cat([9 * (3 * p).sin() - 5, 0 * p], -1))
    assert not ended(lambda p: torch.cat([9 * p - 5, 30 + 0 * p], -1))


def test_a_cloud_waits_longer_at_a_poor_loss_before_it_has_arrived():
    generator, unexplained = seeded(), torch.tensor([0.5, 50.0])[:, None, None]
    cloud, waited = Cloud.start(torch.zeros(2, 2).double(), 3, generator), torch.zeros(2)

    def misfits(points):
        return torch.cat([9 * (points - 1), unexplained + 0 * points[..., :1]], -1)

    for _ in range(25):
        cloud = cloud.told(misfits(cloud.batch), misfits(cloud.centre[:, None])[:, 0], generator)
        waited += ~cloud.arrived
    assert waited[0] + 5 < waited[1] < 25
    assert cloud.centre[0] == pytest.approx(81 / 82, abs=0.01)


def test_pooling_settles_within_the_scatter_that_it_claims():
    linear, generator, trials = Linear(4, 20), seeded(), 200
    linear.A = 3 * linear.A

    def noisy(points):
        exact = linear.misfits(points)
        return exact + 0.5 * torch.randn(exact.shape, generator=generator)

    start = LocalModel.flat(torch.zeros(trials, 4).double(), 20)
    pooled = Pooled.start(start, 0.5 * ONE.expand(trials))
    for _ in range(12):
        pooled = pooled.learned(noisy(pooled.points()), noisy(pooled.model.centre)).planned()
    error = local(linear).length(pooled.model.centre - linear.posterior()[0]).square().mean() / 4
    assert pooled.settled.double().mean() > 0.9
    assert 0.4 < error / pooled.scatter().mean() < 2.5
    assert pooled.noise.mean() == pytest.approx(0.5, rel=0.05)


def test_a_cloud_that_begins_late_goes_as_one_that_began_first():
    def told(cloud, seed):
        misfits = (3 * cloud.batch - 1).where(cloud.wanted()[..., None], torch.nan)
        return cloud.told(misfits, 3 * cloud.centre - 1, seeded(seed))

    older = fresh = Cloud.start(torch.zeros(2, 12).double(), 12, seeded())
    for seed in range(4):
        older = told(older, seed)
    late = torch.tensor([1])
    mixed = trialwise.placed(older, late, trialwise.select(fresh, late), 2)
    for seed in range(3):
        mixed, fresh = told(mixed, seed), told(fresh, seed)
        assert mixed.wanted()[1].equal(fresh.wanted()[1])
        torch.testing.assert_close(mixed.centre[1], fresh.centre[1])
        torch.testing.assert_close(mixed.spread[1], fresh.spread[1])
        mixed.batch[1] = fresh.batch[1]
    assert mixed.iteration.tolist() == [7, 3]
