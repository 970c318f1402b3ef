"""Networks whose error bars are easily wrong, against the process that their prior stands for."""

import logging

import numpy as np
import pytest
import torch
from beside import Kind, fit
from helpers import QUIET, blames, randn
from torch import nn
from torch.nn.utils import parametrizations

import torchrace
from torchrace.calibration.posterior.distribution import MendedPosterior
from torchrace.calibration.steps.repeating import RepeatEstimate
from torchrace.problem.networks.process import default_length

X = torch.linspace(-2, 2, 40)[:, None]


def perceptron(*widths, activation=nn.Tanh):
    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*[p for a, b in pairs for p in (nn.Linear(a, b), activation())][:-1])


def trained(network, inputs, targets):
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(300):
        optimiser.zero_grad()
        (network(inputs) - targets).square().mean().backward()
        optimiser.step()
    return network


class Uses(nn.Module):
    """`use(net)` as a model, or `use(net, state)` as a tendency."""

    def __init__(self, net, use):
        super().__init__()
        self.net, self.use = net, use

    def forward(self, *state):
        return self.use(self.net, *state)


def calibrated(model, observations, noise_sd, output_sd=0.5, length=None, **more):
    return torchrace.calibrate(
        model=model,
        prior={"networks": {"net": {"output_sd": output_sd, "length": length}}},
        data={"observations": observations, "noise_sd": noise_sd},
        **{"out": False} | more,
    )


def regression(seen, noise_sd):
    """The gain and the posterior's sd at X, for observations at these of its rows."""
    r = 3**0.5 * (X - X.T).abs().double() / X.std(correction=0) / default_length(1)
    K = 0.25 * (1 + r) * (-r).exp()
    gain = K[:, seen] @ (K[seen][:, seen] + noise_sd**2 * torch.eye(len(seen))).inverse()
    return gain, (K - gain @ K[seen]).diag().sqrt()


class Skip(nn.Module):
    def __init__(self):
        super().__init__()
        self.deep, self.straight = perceptron(1, 24, 24, 1), nn.Linear(1, 1, bias=False)

    def forward(self, x):
        return 3 * self.deep(x) - self.straight(x)


def normalised():
    network = nn.Sequential(perceptron(1, 32, 1), nn.BatchNorm1d(1))
    network[1].running_var.fill_(0.003)
    return network.eval()


def weight_normed(norm):
    return nn.Sequential(nn.Linear(1, 32), nn.Tanh(), norm(nn.Linear(32, 1)))


ENDINGS = {
    "skip": Skip,
    "scaled": lambda: nn.Sequential(perceptron(1, 32, 1), nn.Linear(1, 1)),
    "batch norm": normalised,
    "weight norm": lambda: weight_normed(parametrizations.weight_norm),
    "older weight norm": lambda: weight_normed(nn.utils.weight_norm),
}


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("ending", ENDINGS)
def test_the_band_is_that_of_the_process_however_the_network_ends(ending):
    torch.manual_seed(0)
    network, seen = ENDINGS[ending](), [2, 19, 37]
    start, wanted = network(X).detach()[:, 0], torch.tensor([0.4, -0.3, 0.2])
    result = calibrated(Uses(network, lambda net: net(X)[seen, 0]), start[seen] + wanted, 0.02)
    (gain, sd), draws = regression(seen, 0.02), result.posterior.predict(lambda m: m.net(X)[:, 0])
    network.load_state_dict(result.networks["net"].state_dict())
    assert network(X).detach()[:, 0] - start == pytest.approx(gain @ wanted.double(), abs=0.1)
    assert draws.std(0) == pytest.approx(sd, rel=0.25, abs=0.05)
    assert result.flags == []


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_model_searches_a_shift_first_and_its_prior_is_still_the_process(seed):
    torch.manual_seed(seed)
    network = {"module": perceptron(1, 64, 1).double(), "inputs": X.double(), "output_sd": 1}
    problem = torchrace.load_problem(
        model=lambda p, rng: p["net"](X.double())[:, 0].detach(),
        prior={"networks": {"net": network}},
        data={"observations": [0.0] * len(X), "noise_sd": 1},
    )
    prior, size = problem.prior, problem.prior.tail_size
    searched = prior.colour(torch.eye(prior.rank).double())
    others = prior.with_tails(0 * prior.mean.expand(size, -1), torch.eye(size).double())
    changes = problem.forward(prior.mean + torch.cat([searched, others]))
    changes -= problem.forward(prior.mean)
    r = 3**0.5 * (X - X.T).abs() / X.std(correction=0) / default_length(1)
    assert (changes.T @ changes - (1 + r) * (-r).exp()).abs().max() < 0.1
    # The process's own first mode falls to under half of its peak at the ends.
    assert changes[0].abs().min() > 0.7 * changes[0].abs().max()


def test_a_spread_that_a_bounded_output_cannot_have_is_named():
    network = nn.Sequential(perceptron(1, 16, 1), nn.Sigmoid())
    result = calibrated(Uses(network, lambda net: net(X)[:2, 0]), [0.5, 0.5], 0.2, output_sd=3)
    assert "prior_not_as_stated" in result.flags


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
def test_far_from_its_inputs_a_network_keeps_its_function_and_the_priors_band(activation):
    torch.manual_seed(1)
    wide, far = torch.linspace(-10, 10, 200)[:, None], torch.tensor([[-9.0], [-5], [5], [9]])
    network = trained(perceptron(1, 32, 1, activation=activation), wide, 0.4 * wide)
    result = calibrated(Uses(network, lambda net: net(X / 2)[::4, 0]), 0.2 * X[::4], 0.02, 0.1)
    draws = result.posterior.predict(lambda m: m.net(far))
    assert (result.module.net(far) - network(far)).abs().max() < 0.15
    assert 0.05 < draws.std(0).min() < draws.std(0).max() < 0.5


def test_directions_that_matter_join_the_fit():
    torch.manual_seed(0)
    network, wavy = perceptron(1, 200, 1, activation=nn.ReLU), (5 * X[:, 0]).sin() / 6
    result = torchrace.calibrate(
        model=Uses(network, lambda net: net(X)[:, 0]),
        prior={"networks": {"net": {"output_sd": 0.5, "directions": 4}}},
        data={"observations": network(X).detach()[:, 0] + wavy, "noise_sd": 0.02},
        report=QUIET,
    )
    assert (result.rmse < 1, result.flags) == (True, [])
    assert result.posterior.determined["net"][0] > 15
    assert result.module().detach() - network(X).detach()[:, 0] == pytest.approx(wavy, abs=0.04)
    assert len(result.runs.outputs) == result.total_runs - 2  # The two recordings have no outputs.


@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
def test_many_exact_data_get_the_fine_detail_that_they_show(activation):
    torch.manual_seed(0)
    network, x = perceptron(1, 48, 1, activation=activation), torch.linspace(-2, 2, 120)[:, None]
    truth = (network(x).detach() + 0.3 * x.sin() + 0.1 * (9 * x).sin())[:, 0]
    result = calibrated(Uses(network, lambda net: net(x)[:, 0]), truth, 0.01, 0.3)
    assert (result.module().detach() - truth).square().mean().sqrt() < 0.01


def jittery(excess, **more):
    """A noisy model, whose scatter grows by the share `excess[0]`."""
    torch.manual_seed(0)
    network = perceptron(1, 32, 1)
    truth = network(X).detach()[:, 0] + 0.3

    def use(net):
        return net(X)[:, 0] + 0.1 * torch.randn(len(X)) * (1 + excess[0])

    return calibrated(Uses(network, use), truth, 0.11, **more)


def test_the_estimate_shares_a_round_with_the_draws_and_keeps_its_own_outputs():
    result = jittery([0], batch_size=50)
    table = result._run.folder.runs.read()
    last = table[table["round"] == result.rounds]
    assert (len(last), result.flags) == (24, [])
    assert last["parameters"][:12].std(0).max() < 1e-4 < last["parameters"][12:].std(0).max()
    assert result._run.fit.outputs.numpy() == pytest.approx(last["outputs"][:12].mean(0))


def test_an_estimate_whose_runs_miss_the_data_is_not_called_reliable(monkeypatch):
    scatter, ask = [0], RepeatEstimate.ask

    def louder(step, state, fit):
        scatter[0] = 1
        return ask(step, state, fit)

    monkeypatch.setattr(RepeatEstimate, "ask", louder)
    result = jittery(scatter)
    assert (result.rmse > 1.5, result.posterior.reliable) == (True, False)
    assert blames(result, "estimate_misses_data", "`length`")


def test_a_parameter_beside_a_network_gets_an_error_bar_that_holds():
    outcomes = [fit(3, Kind(64, nn.ReLU, 24), seed) for seed in range(5)]
    assert all(own.trusted for own in outcomes)
    assert 0.3 < np.mean([own.error**2 for own in outcomes]) ** 0.5 < 1.8


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [1, 4, 10])
def test_the_intervals_of_a_parameter_beside_a_network_hold(inputs):
    assert np.mean([fit(inputs, Kind(96, nn.ReLU, 20), seed).held for seed in range(50)]) >= 0.88


TIMES = np.linspace(0.25, 3, 12)


def filling(network, **more):
    """The truth is x' = 1 - x, from zero."""
    model = {"kind": "dynamics", "tendency": Uses(network, lambda net, x: net(x)), "size": 1}
    model |= {"dt": 0.05, "times": TIMES}
    return calibrated(model, 1 - np.exp(-TIMES), 0.01, 1.0, initial_state={"mean": 0}, **more)


def creeping():
    torch.manual_seed(0)
    network = perceptron(1, 24, 1)
    nn.init.zeros_(network[2].weight), nn.init.constant_(network[2].bias, 0.01)
    return network


@pytest.mark.slow
def test_the_prior_follows_the_inputs_as_the_fit_moves_them():
    # Under a rough prior, rounding decides whether this path's draws can be mended.
    result = filling(creeping(), length=3, out="fit", report=QUIET)
    visited = torch.linspace(0.1, 0.9, 9)
    assert result._run.heat.record.designs > 1
    draws = result.posterior.predict(lambda m: m.net(visited[:, None])[:, 0])
    assert ((draws.mean(0) - (1 - visited)).abs() < 3 * draws.std(0)).all()
    assert (result.rmse < 1, result.flags) == (True, [])
    again = torchrace.resume(
        "fit", settings={"model.tendency": Uses(creeping(), lambda n, x: n(x))}
    )
    assert (again.total_runs, again.rmse) == (result.total_runs, result.rmse)


def test_inputs_that_the_prior_had_no_runs_to_follow_are_named():
    result = filling(creeping(), budget=60, uncertainty="none")
    assert "strayed_inputs" in result.flags


@pytest.mark.slow
def test_a_closure_that_blows_the_run_up_gets_a_stable_start(caplog):
    torch.manual_seed(0)
    wide = torch.linspace(-3, 3, 100)[:, None]
    network = trained(perceptron(1, 24, 1), wide, 0.9 + 0 * wide)
    model = {"kind": "dynamics", "size": 1, "dt": 0.05, "times": TIMES}
    model["tendency"] = Uses(network, lambda net, x: x * x + net(x))
    with caplog.at_level(logging.INFO):
        result = calibrated(model, -np.tanh(TIMES / 2) / 2, 0.01, 1.0, initial_state={"mean": 0})
    assert "starts from others" in caplog.text
    assert result.rmse < 1
    assert result.module.net(torch.tensor([-0.25])).item() == pytest.approx(-0.25, abs=0.06)


def bent(**more):
    """Sums of exponentials are sharp, and curved across the directions that they leave free."""
    torch.manual_seed(0)
    mixing = randn(3, 40).float().softmax(1)
    model = Uses(perceptron(1, 32, 1), lambda net: (mixing @ net(X).exp()).log()[:, 0])
    result = calibrated(model, observations := model().detach() + 0.2, 0.003, **more)
    misfits = (result.posterior.predict(lambda m: m()) - observations) / 0.003
    return result, float(misfits.square().mean(1).sqrt().median())


def test_draws_that_miss_the_data_are_mended():
    result, rmse = bent()
    assert isinstance(result.posterior, MendedPosterior)
    assert (rmse < 1.6, result.flags) == (True, [])
    assert result.posterior.predict(lambda m: m.net(X)).std(0).mean() > 0.3


def test_draws_that_no_runs_are_left_to_mend_are_called_unreliable():
    search = bent()[0]._run.heat.record.spent
    result, rmse = bent(budget=search + 30)
    assert (rmse > 5, result.posterior.reliable) == (True, False)
    assert blames(result, "draws_miss_data", "`calibrate.budget`")


def test_a_networks_report_has_no_empty_table_and_counts_the_searched_unknowns(caplog):
    model = Uses(perceptron(1, 32, 1), lambda net: net(X)[:3, 0])
    with caplog.at_level(logging.INFO):
        page = (
            calibrated(model, [0, 0, 0], 0.1, out="fit", report=QUIET).folder / "report.html"
        ).read_text()
    count = page.split("<dt>unknowns</dt><dd>")[1].split("<")[0]
    assert ("<table>" in page, f" {count} unknowns" in caplog.text) == (False, True)
