"""An inverse problem: a model, a prior, and noisy observations."""

import sys
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.errors import InputError, log
from torchrace.kernels.dispatch import full_float32
from torchrace.methods.algebra import rms
from torchrace.models.base import InitialState, Model
from torchrace.models.forms import Form, Forms
from torchrace.noise.errors import Errors
from torchrace.problem.prior import PriorMap

INPUTS, TIMES = "inputs.", "model.times"
"""Among cases, `Problem.kept` has a few cases' inputs under the first, and all times likewise."""

PLACES = "data.positions"
"""With maps, it has the `[present, 3]` positions of the fitted observations under this."""
CLOCK = "model.clock"
"""Where the times were dates, it has their origin and their unit under this, in microseconds."""

ROOMIER_ON_A_GPU = 8
"""A GPU needs tens of thousands of runs at once to be full, so they may take so many times the
memory there. If that is not to be had, fewer are run."""


def with_examples(kept: dict[str, Tensor], values: Tensor) -> Tensor:
    """`[n_u]` -> `[example, n_u + k]`: what the model gets for a few cases, or for the only one."""
    inputs = [each.reshape(len(each), -1) for each in trialwise.under(kept, INPUTS).values()]
    count = len(inputs[0]) if inputs else 1
    if (times := kept.get(TIMES)) is not None and times.ndim > 1:
        inputs.append(times[times.isfinite().sum(1).argmax()].expand(count, -1))
    return torch.cat([values.expand(count, -1), *inputs], 1)


@dataclass
class Problem:
    """A model, a prior and data. `u` is in the prior's Gaussian coordinates; all is float64.

    Attributes:
        prior: Has `mean` `[n_u]`, `sample(count, generator)`, `to_physical(u)` and `layout.split`.
        truth: `[n_u]`, or None if it is not known.
    """

    model: Model
    prior: PriorMap
    errors: Errors
    truth: Tensor | None = None
    positions: Tensor | None = None  # [present + n_u, space], for localization
    memory_bytes: int = 2**29  # The runs that are in flight together may take this much.
    kept: dict[str, Tensor] = field(default_factory=dict)  # The model is built from these arrays.

    set_up_runs: int = 0  # Every search is charged for the run that recorded a network's inputs.
    most_at_once: int = sys.maxsize

    def __post_init__(self) -> None:
        run_bytes = self.model.run_bytes(self.n_unknowns + len(self.observations))
        memory = self.memory_bytes * (1 if self.device.type == "cpu" else ROOMIER_ON_A_GPU)
        self.chunk = min(max(1, memory // run_bytes), self.most_at_once)

    @property
    def observations(self) -> Tensor:
        """`[n_d]`, NaN where missing."""
        return self.errors.observations

    @property
    def n_unknowns(self) -> int:
        """n_u."""
        return len(self.prior.mean)

    @property
    def n_free(self) -> int:
        """What the methods search over: fewer, where the prior fixes some or ties them together."""
        return self.prior.rank

    @property
    def n_data(self) -> int:
        """The number of observations that are present."""
        return self.errors.count

    @property
    def device(self) -> torch.device:
        """That of its tensors."""
        return self.observations.device

    @property
    def forms(self) -> Forms:
        """How the observations are arranged. Generated ones are a plain vector."""
        return (
            self.model.forms
            if self.model.forms.size
            else Forms({"": Form((len(self.observations),))})
        )

    @property
    def initial_state(self) -> InitialState | None:
        """Where runs of dynamics start."""
        return self.model.dynamics.initial_state if self.model.dynamics else None

    @cached_property
    def true_profile(self) -> Tensor | None:
        """The true `[n_z]` forcing, where there is one."""
        if self.truth is None:
            return self.kept.get("true_profile")
        profile = self.model.profile(self.prior.to_physical(self.truth[None]))
        return None if profile is None else profile[0]

    def to(self, device: torch.device | str) -> Self:
        """The same problem on `device`."""
        return trialwise.mapped(self, lambda tensor: tensor.to(device))

    def forward(self, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Run the model, with fresh randomness: `[..., n_u]` -> `[..., n_d]`.

        Without a `generator`, the randomness comes from the operating system.
        """
        u = torch.as_tensor(u, dtype=torch.float64, device=self.device)
        if u.shape[-1:] != (self.n_unknowns,):
            raise InputError(f"expected shape [..., {self.n_unknowns}], got {list(u.shape)}")
        if generator is None:
            generator = torch.Generator(self.device)
            generator.seed()
        flat = u.reshape(-1, self.n_unknowns)
        if not len(flat):
            return u.new_empty(*u.shape[:-1], len(self.observations))
        outputs = self.run(flat, self.model.draw(len(flat), generator, self.device))
        return outputs.reshape(*u.shape[:-1], len(self.observations))

    def run(self, u: Tensor, draws: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """`[count, n_u]` and the model's draws -> `[count, n_d]`. Among cases, of an example."""
        return self.run_at(self.rows_of(u, dtype), draws)

    def rows_of(self, u: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """`[count, n_u]` -> the rows that the model takes."""
        parameters = self.prior.to_physical(u)
        if (inputs := self._first_inputs) is not None:
            parameters = torch.cat([parameters, inputs.expand(len(u), -1)], 1)
        return parameters.to(dtype or self.model.dtype)

    @cached_property
    def _first_inputs(self) -> Tensor | None:
        inputs = with_examples(self.kept, self.observations[:0])[:1]
        return inputs if inputs.numel() else None

    def run_at(self, parameters: Tensor, draws: Tensor) -> Tensor:
        """As `run`, for the rows that the model takes, a chunk at a time."""
        pieces, start, count = [], 0, len(parameters)
        while start < count:
            chunk = slice(start, start + self.chunk)
            try:
                with full_float32() if parameters.is_cuda else nullcontext():
                    pieces.append(self.model.run(parameters[chunk], draws[chunk]))
            except torch.OutOfMemoryError:
                if min(self.chunk, count) == 1:
                    raise
                self.chunk = min(self.chunk, count) // 2
                log.warning("out of GPU memory; going on with %d runs at a time", self.chunk)
                continue
            if pieces[-1].shape[1] != len(self.observations):
                raise InputError(
                    f"data.observations: expected {pieces[-1].shape[1]} values, one for each of "
                    f"the model's outputs, got {len(self.observations)}"
                )
            start = chunk.stop
        if not pieces:
            return self.observations.new_empty(0, len(self.observations))
        return (pieces[0] if len(pieces) == 1 else torch.cat(pieces)).double()

    def misfit(self, outputs: Tensor) -> Tensor:
        """Whitened model minus data: `[..., n_d]` -> `[..., present]`."""
        return self.errors.misfit(outputs)

    def rmse(self, outputs: Tensor) -> Tensor:
        """The root mean square of the whitened misfit: `[..., n_d]` -> `[...]`."""
        outputs = torch.as_tensor(outputs, dtype=torch.float64, device=self.device)
        if outputs.shape[-1:] != self.observations.shape:
            raise InputError(
                f"expected shape [..., {len(self.observations)}], got {list(outputs.shape)}"
            )
        return rms(self.misfit(outputs))

    def loss(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """One noisy evaluation of the negative log posterior: `[..., n_u]` -> `[...]`."""
        misfit, departure = self.misfit(self.forward(u, generator)), self.prior.to_white(u)
        return (misfit.square().sum(-1) + departure.square().sum(-1)) / 2

    def noise_floor(self, generator: torch.Generator, runs: int = 500) -> Tensor:
        """The RMSE of `[runs]` runs at the true parameters."""
        if self.truth is None:
            raise InputError("the noise floor needs data.truth")
        return self.rmse(self.forward(self.truth.expand(runs, -1), generator))
