"""A recipe -> a `Problem`, in two phases: read and check everything, then compute what is left."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrace import limits, trialwise
from torchrace.errors import InputError
from torchrace.methods.noise import NoiseGroups
from torchrace.models.base import InitialState
from torchrace.models.lorenz import NeuralLorenz
from torchrace.noise.errors import Errors
from torchrace.problem.fields.field import MOST_AXES
from torchrace.problem.problem import PLACES, Problem, with_examples
from torchrace.recipe import build_data, build_prior
from torchrace.recipe.build_cases import read_cases
from torchrace.recipe.build_data import DataSet
from torchrace.recipe.build_errors import stated_errors
from torchrace.recipe.build_fields import among_maps, observed_positions
from torchrace.recipe.build_forecasts import sized_by_a_run, sized_without_a_run
from torchrace.recipe.build_model import build_dynamics, build_model, named_for
from torchrace.recipe.build_networks import check_networks, with_networks
from torchrace.recipe.build_observations import observed
from torchrace.recipe.build_prior import Progress
from torchrace.recipe.build_runs import Finished, finished
from torchrace.recipe.inputs import Inputs
from torchrace.recipe.loading import LoadedRecipe


class Draft:
    """Everything that a recipe gives, read and checked. No model has run and nothing is fitted."""

    def __init__(self, source: LoadedRecipe) -> None:
        self.inputs = inputs = Inputs(source)
        recipe = source.recipe
        self.cases = read_cases(inputs) if recipe.cases else None
        self.model = build_model(inputs)
        self.prior = build_prior.given_prior(inputs, self.model)
        layout = self.prior.layout if self.prior else self.model.layout
        assert layout is not None  # A fitted prior belongs to a module, which has one.
        self.layout = layout
        if recipe.prior.named:
            self.model.name_parameters(named_for(self.model, layout))
        self.truth, self.truth_is_fitted = build_data.given_truth(inputs, layout, self.model)
        if self.truth is not None and self.prior and self.prior.bounds and not self.truth_is_fitted:
            with inputs.about("data.truth"):
                self.prior.bounds.to_gaussian(self.truth)
        self.data_model = recipe.data.model and build_dynamics(
            inputs, "data.model", recipe.data.model
        )
        if self.data_model and self.model.outputs not in (None, self.data_model.outputs):
            with inputs.about("data.model"):
                raise InputError(
                    f"expected {self.model.outputs} outputs like the model's, "
                    f"got {self.data_model.outputs}"
                )
        shapes = partial(sized_without_a_run, inputs, self.model)
        if self.cases and self.cases.forms.unsized:
            self.cases = self.cases.resized(shapes(self.cases.forms))
        given = self.cases.groups if self.cases else observed(inputs, self.model, shapes)
        self.errors = self.cases.errors if self.cases else stated_errors(inputs, given)
        self.data = build_data.given_data(inputs, self.model, given, self.errors)
        if self.prior:
            with inputs.about("model.templates"):
                centre = self.prior.to_physical(self.prior.mean)
                self.model.decks(with_examples(inputs.kept, centre)[0])
        if self.model.dynamics and (self.data.noise is None or self.data.state_mean is None):
            with inputs.about("data.windows"):
                limits.require_memory(recipe.data.windows * self.model.scratch_bytes, "the set-up")
        check_networks(inputs)
        self.places = observed_positions(inputs, self.prior, self.model.forms)
        with inputs.about("prior.parameters"):
            if recipe.prior.fields and (self.cases or recipe.positions):
                other = "cases" if self.cases else "a [positions] table; give `data.positions`"
                raise InputError(f"a map cannot go with {other}")
        self.runs = self._runs()
        self.positions, self.noise_groups = self._positions(), self._noise_groups(self.unknowns)

    @property
    def unknowns(self) -> int:
        """How many are searched. Until the set-up, a network counts as one."""
        if self.inputs.recipe.prior.networks:
            return len(self.inputs.recipe.prior.networks)
        return self.prior.by_entry.rank if self.prior else self.layout.size

    def finish(self, progress: Progress = lambda step, share: None, told: bool = False) -> Problem:
        """If the runs are `told`, the first of them will size the groups without observations."""
        problem = self._on_weights(progress)
        if problem.forms.unsized and problem.model.runnable and not told:
            problem = sized_by_a_run(self.inputs, problem)
            self.cases = self.cases and self.cases.resized(problem.forms)
        if self.inputs.recipe.prior.networks:
            problem = with_networks(self.inputs, problem, progress)
            self._noise_groups(problem.n_free)
        return problem

    def _on_weights(self, progress: Progress) -> Problem:
        inputs, model, truth, prior = self.inputs, self.model, self.truth, self.prior
        if forcing := model.forcing:
            if truth is not None and self.truth_is_fitted:
                truth = self._true_weights(truth, progress)
            prior = prior or build_prior.fitted_prior(inputs, forcing, progress)
        assert prior is not None
        data = self._complete(prior.to_physical(prior.mean) if truth is None else truth, progress)
        assert data.observations is not None and data.noise is not None
        errors = self.errors or Errors(data.observations, data.noise)
        if truth is not None and prior.bounds:
            with inputs.about("data.truth"):
                truth = prior.bounds.to_gaussian(truth)
        positions = self.positions
        if self.places is not None:
            unplaced = self.places.new_full((len(data.observations), MOST_AXES), math.nan)
            inputs.kept[PLACES] = (self.places if len(self.places) else unplaced)[errors.present]
            positions = positions if positions is None else among_maps(prior, inputs.kept[PLACES])
        elif positions is not None:
            free = prior.sd > 0
            outputs, unknowns = positions.tensor_split([len(data.observations)])
            positions = torch.cat([outputs[errors.present], unknowns[free]])
            if prior.rank < free.sum():
                positions = None  # The prior's whitened coordinates belong to no place.
        budget = inputs.recipe.race.run_bytes
        return Problem(model, prior, errors, truth, positions, budget, inputs.kept)

    def _true_weights(self, profile: Tensor, progress: Progress) -> Tensor | None:
        """A user's own network under an output prior needs none, as the forcing makes the data."""
        inputs, forcing = self.inputs, self.model.forcing
        if inputs.recipe.prior.networks and inputs.recipe.parameterization.module is not None:
            inputs.kept["true_profile"] = profile
            return None
        target = (profile[None] - forcing.offset) / forcing.scale
        return build_prior.fitted_weights(inputs, forcing, "truth", target, 0, progress)[0]

    def _complete(self, reference: Tensor, progress: Progress) -> DataSet:
        """`reference` is the truth, or without one the prior's centre, in physical units."""
        inputs, model, data = self.inputs, self.model, self.data
        if self.data_model:
            current, key = self.data_model.module.current_values(), "data.model"
            given = DataSet(noise=data.noise)
            if self.data_model.schedule.path:
                with inputs.about(key):
                    raise InputError("this makes time averages, not paths; give the observations")
            made = build_data.complete_dynamics(
                inputs, self.data_model, key, current, given, progress
            )
            data = replace(data, observations=made.observations, noise=made.noise)
        if ode := model.dynamics:
            if isinstance(ode, NeuralLorenz) and "true_profile" in inputs.kept:
                truth = ode.on_grid(), "model", inputs.kept["true_profile"]
                data = build_data.complete_dynamics(inputs, *truth, data, progress)
            elif not ode.schedule.path:
                data = build_data.complete_dynamics(inputs, ode, "model", reference, data, progress)
            assert data.state_mean is not None and data.state_factor is not None
            ode.initial_state = InitialState(data.state_mean, data.state_factor)
        if data.observations is None or data.noise is None:
            data = build_data.complete_static(inputs, model, reference, data)
        return data

    def _runs(self) -> Finished | None:
        if (table := self.inputs.recipe.runs) is None:
            return None
        with self.inputs.about("runs"):
            if self.data.observations is None:
                raise InputError("finished runs need observations to be compared with")
        return finished(self.inputs, table, self.layout, self.model.forms)

    def _noise_groups(self, unknowns: int) -> NoiseGroups | None:
        if not self.errors or not (groups := self.errors.groups):
            return None
        if self.cases or self.inputs.recipe.prior.fields:  # Their residuals are counted later.
            return groups
        with self.inputs.about("data.noise_sd" if "" in self.model.forms.groups else "data.groups"):
            if (count := groups.members.shape[1]) <= unknowns and not groups.noise_is_given:
                raise InputError(
                    f"estimating the noise needs more observations than the {unknowns} unknowns, "
                    f"got {count}; give its size"
                    + (", or fewer `directions`" if self.inputs.recipe.prior.networks else "")
                )
        return groups

    def _observed_groups(self) -> Tensor:
        """The `[n_d]` outputs that are no part of a group without observations."""
        tables, groups = self.inputs.recipe.data.groups, self.model.forms.groups
        if not tables:
            return torch.ones(self.model.outputs or 0, dtype=torch.bool)
        return torch.cat(
            [torch.full((groups[k].size,), each.observes) for k, each in tables.items()]
        )

    def _positions(self) -> Tensor | None:
        """`[n_d + n_u, space]`. A periodic line becomes a circle, where chords are distances."""
        inputs, model, table = self.inputs, self.model, self.inputs.recipe.positions
        if self.places is not None:  # Only a method that localizes needs them all.
            methods = [*(inputs.recipe.methods or ()), inputs.recipe.calibrate.method]
            wanted = any(getattr(method, "localization", None) for method in methods)
            return self.places if wanted and self.places.isfinite().any() else None
        if table and model.outputs:
            placed = self._observed_groups()
            given = inputs.array("positions.data", table.data, (int(placed.sum()), None))
            data = trialwise.scattered(given, placed)
            shape = (self.layout.size, data.shape[1])
            places = torch.cat([data, inputs.array("positions.unknowns", table.unknowns, shape)])
            period = table.period
        elif inputs.recipe.parameterization.kind == "grid":
            # Each site has a mean, a standard deviation and a forcing.
            places = torch.arange(self.layout.size).double().repeat(3)[:, None]
            period = self.layout.size
        else:
            return None
        if period is None:
            return places
        angles = 2 * math.pi * places / period
        return torch.cat([angles.cos(), angles.sin()], 1) * period / (2 * math.pi)
