"""Priors on a network's outputs, against the Gaussian process that they stand for."""

import logging

import numpy as np
import pytest
import torch
from helpers import QUIET, blames, board_scalars, randn, rows, seeded
from torch import nn

import torchrace
from torchrace.errors import InputError
from torchrace.problem.networks.process import default_length

X = torch.linspace(-2, 2, 25)[:, None]
TRUTH = (1.5 * X[:, 0]).sin() / 2
SOME = slice(0, 13)  # the inputs that are observed


def perceptron(*widths, activation=nn.Tanh):
    torch.manual_seed(0)
    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*[p for a, b in pairs for p in (nn.Linear(a, b), activation())][:-1])


class Uses(nn.Module):
    def __init__(self, network, inputs=X, shown=slice(None)):
        super().__init__()
        self.network, self.inputs, self.shown = network, inputs, shown
        self.offset = nn.Parameter(torch.zeros(()))

    def forward(self):
        return self.network(self.inputs).flatten()[self.shown] + self.offset


def prior_of(**keys):
    return {"networks": {"network": {"output_sd": 0.5} | keys}}


def data_of(values):
    return {"observations": values.flatten().detach(), "noise_sd": 0.02}


def test_the_posterior_is_that_of_gaussian_process_regression():
    module = Uses(perceptron(1, 40, 1), shown=SOME)
    start = module.network(X).detach().double()[:, 0]
    result = torchrace.calibrate(
        model=module, prior=prior_of(), data=data_of(TRUTH[SOME]), out=False
    )
    r = 3**0.5 * (X - X.T).abs().double() / X.std(correction=0) / default_length(1)
    K = 0.25 * (1 + r) * (-r).exp()
    gain = K[:, SOME] @ (K[SOME, SOME] + 0.02**2 * torch.eye(13)).inverse()
    mean, sd = start + gain @ (TRUTH - start)[SOME], (K - gain @ K[SOME]).diag().sqrt()
    draws = result.posterior.predict(lambda m: m.network(X)[:, 0], 400)
    torch.testing.assert_close(draws.mean(0).double(), mean, atol=0.1, rtol=0)
    torch.testing.assert_close(draws.std(0).double(), sd, atol=0.06, rtol=0)
    assert (result.module.offset, result.posterior.reliable, result.flags) == (0, True, [])
    assert (
        4 <= result.posterior.determined["network"][0] < result.posterior.determined["network"][1]
    )


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.first, self.second = (
            perceptron(1, 30, 30),
            nn.Linear(30, 1),
            nn.Linear(30, 1),
        )

    def forward(self, x):
        hidden = self.body(x).tanh()
        return torch.cat([self.first(hidden), 40 * self.second(hidden) + x], -1)


class Cosines(nn.Module):
    def __init__(self):
        super().__init__()
        self.amplitudes, self.stretch = (
            nn.Parameter(torch.ones(12)),
            nn.Parameter(torch.tensor(0.6)),
        )

    def forward(self, x):
        return (torch.cos(self.stretch * (x + 2.5) * torch.arange(12)) @ self.amplitudes)[:, None]


def convolutions():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 2, 3, padding=1))


KINDS = {
    "relu": lambda: (perceptron(2, 64, 64, 1, activation=nn.ReLU), randn(200, 2).float(), [0.5]),
    "outputs": lambda: (perceptron(1, 30, 3), X, [0.1, 0.5, 2.0]),
    "tens": lambda: (perceptron(20, 64, 20), randn(300, 20).float(), [0.5] * 20),
    "heads": lambda: (TwoHeads(), X, [0.5, 2.0]),
    "no layer": lambda: (Cosines(), X, [0.5]),
    "script": lambda: (torch.jit.script(perceptron(1, 30, 1)), 2 * X, [0.5]),
    "convolutions": lambda: (convolutions(), randn(4, 1, 8, 8).float(), [0.2, 1.0]),
}


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("kind", KINDS)
def test_draws_from_the_prior_move_the_outputs_by_their_sd(kind):
    network, inputs, sd = KINDS[kind]()
    before = network(inputs).detach()
    problem = torchrace.load_problem(
        model=Uses(network, inputs), prior=prior_of(output_sd=sd), data=data_of(before)
    )
    draws = problem.prior.with_tails(
        problem.prior.sample(300, seeded()), randn(300, problem.prior.tail_size, seed=1)
    )
    changes = (problem.forward(draws).view(-1, *before.shape) - before).movedim(2, 0).flatten(1)
    assert changes.square().mean(1).sqrt() == pytest.approx(sd, rel=0.2)
    assert problem.rmse(problem.forward(problem.prior.mean)) * 0.02 < 0.05 * max(sd)
    assert problem.n_free <= 20 + len(sd)


def test_hidden_layers_that_span_too_little_are_retrained_but_keep_their_function(caplog):
    network, wavy = perceptron(1, 12, 1), (3 * X).sin() / 4
    for parameter in network.parameters():
        parameter.data /= 5
    with caplog.at_level(logging.INFO):
        result = torchrace.calibrate(
            model=Uses(network), prior=prior_of(), data=data_of(wavy), out=False
        )
    assert "retrained" in caplog.text
    network.load_state_dict(result.networks["network"].state_dict())
    torch.testing.assert_close(network(X), wavy, atol=0.05, rtol=0)


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.parts = nn.ModuleDict({"up": perceptron(1, 20, 1), "down": perceptron(1, 24, 1)})
        self.rate, self.other = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(7.0))

    def forward(self):
        return torch.cat([self.parts["up"](X)[:, 0], self.parts["down"](X)[:, 0], self.rate[None]])


def test_two_networks_beside_a_parameter_are_reported_without_their_weights_and_resume():
    networks = {name: {"output_sd": 0.5} for name in ("parts.up", "parts.down")}
    data = data_of(torch.cat([TRUTH, -TRUTH, torch.tensor([1.7])]))
    prior = {"networks": networks, "parameters": {"rate": {"lower": 0, "upper": 3}}}
    first = torchrace.calibrate(
        model=(module := Pair()), prior=prior, data=data, budget=30, report=QUIET
    )
    more = {
        "model.function": module,
        "calibrate.budget": 300,
        "report.figures": True,
        "report.tensorboard": True,
    }
    result = torchrace.resume(first.folder, settings=more)
    assert result.module().detach() == pytest.approx(data["observations"], abs=0.04)
    assert result.module.other == 7
    assert [row["name"] for row in rows(result.folder / "posterior.csv")] == ["rate"]
    assert (
        "weight"
        not in str(result) + (result.folder / "report.html").read_text().split("</style>")[1]
    )
    assert "parts.down: the data determined" in str(result)
    assert (result.folder / "figures" / "networks.png").exists()
    assert "networks" in board_scalars(next((result.folder / "tensorboard").iterdir()))[1]


def handed(network):
    return {"networks": {"f": {"output_sd": 0.5, "module": network, "inputs": X}}}


@pytest.mark.parametrize("kind", ["function", "torch"])
def test_a_function_is_handed_the_members_network(kind):
    def one(p):
        return p["f"](X)[:, 0].numpy()

    def batch(p):
        return torch.stack([f(X)[:, 0] for f in p["f"]])

    network, function = perceptron(1, 20, 1), one if kind == "function" else batch
    model = {"kind": kind, "function": function}
    result = torchrace.calibrate(model=model, prior=handed(network), data=data_of(TRUTH), out=False)
    network.load_state_dict(result.state_dict)
    assert network(X).detach()[:, 0] == pytest.approx(TRUTH, abs=0.04)
    assert result.posterior.predict(function, 50).mean(0) == pytest.approx(TRUTH, abs=0.05)


def test_a_campaign_gives_whole_networks_as_files_and_tensors_in_rounds_of_its_size():
    network = perceptron(1, 20, 1)
    campaign = torchrace.Campaign.start(
        prior=handed(network), data=data_of(TRUTH), batch_size=5, report=QUIET
    )
    sizes = []
    while batch := campaign.ask():
        outputs = []
        for index, row in enumerate(rows(batch.file)):
            weights = {
                k: torch.tensor(v) for k, v in np.load(batch.file.with_name(row["f"])).items()
            }
            torch.testing.assert_close(
                {k: batch.tensors[f"f.{k}"][index] for k in weights}, weights
            )
            outputs.append(torch.func.functional_call(network, weights, X)[:, 0])
        campaign.tell(batch, torch.stack(outputs))
        sizes.append(len(outputs))
    result = campaign.result()
    assert (max(sizes), len(sizes), sum(sizes)) == (5, result.rounds, result.total_runs)
    assert result.networks["f"](X).detach()[:, 0] == pytest.approx(TRUTH, abs=0.04)


@pytest.mark.slow
def test_an_outside_program_loads_the_weights():
    result = torchrace.calibrate("custom/friction", report=QUIET, uncertainty="none")
    speeds = torch.linspace(0.2, 1.6, 8)
    found = result.networks["drag"](speeds[:, None]).detach()[:, 0]
    assert found == pytest.approx(0.2 * speeds + 0.4 * speeds**2, abs=0.06)


def test_every_method_races_on_it_and_pays_for_the_recording():
    methods = [
        "auto",
        "lm",
        "uki",
        *({"name": n, "ensemble_size": 30} for n in ("etki", "teki", "iekf")),
    ]
    race = torchrace.race(
        model=Uses(perceptron(1, 20, 1)), prior=prior_of(), data=data_of(TRUTH), methods=methods,
        race={"trials": 2, "targets": [3]}, out=False,
    )  # fmt: skip
    assert [score.failures for score in race.scores] == [0] * 6
    assert {score.cost_mean % 15 for score in race.scores if score.method == "etki"} == {1}
    assert "networks" in race.plot()


def test_a_prior_on_many_weights_draws_advice_with_a_value():
    module = Uses(perceptron(1, 20, 20, 1))
    result = torchrace.calibrate(
        model=module, prior={"sd": 0.1}, data=data_of(TRUTH), budget=300, out=False
    )
    assert blames(result, "prior_on_weights", "[prior.networks.network] with output_sd = 0.")


@pytest.mark.parametrize(
    ("networks", "words"),
    [
        ({"netwrk": {"output_sd": 1}}, "prior.networks.netwrk: .*did you mean 'network'"),
        ({"network": {"output_sd": [1, 2]}}, "output_sd has 2 values"),
        ({"network": {"output_sd": 0}}, "output_sd: expected every standard deviation"),
        ({"network": {"output_sd": 1, "weights": "none.pt"}}, "weights: .*no such file"),
        ({"network": {"output_sd": 1, "inputs": np.ones((5, 3))}}, "calling the network failed"),
        ({"network": {"output_sd": 1}, "network.0": {"output_sd": 1}}, "another prior too"),
    ],
)
def test_bad_tables_are_refused(networks, words):
    with pytest.raises(InputError, match=words):
        torchrace.load_problem(
            model=Uses(perceptron(1, 4, 1)), prior={"networks": networks}, data=data_of(TRUTH)
        )
