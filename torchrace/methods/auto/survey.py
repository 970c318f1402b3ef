"""`auto` held at one point until it knows the Jacobian there, for methods that do not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace.methods.auto.controller import Auto
from torchrace.methods.auto.phases import AutoState, Phase
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.secant import Secant
from torchrace.methods.auto.stencil import FIRST_STEP
from torchrace.methods.base import UNCHANGED
from torchrace.methods.local import NOISY, LocalModel

MOST_CLOUDS = 12
"""On a noisy model it ends after so many batches, since more would cost as much as a search."""
COARSE = 0.3
"""A first difference of more standard errors than this misses the narrowest direction."""


@dataclass(kw_only=True)
class Survey(Auto):
    """It has one trial, and has ended once that has `converged`."""

    def begin(
        self, centre: Tensor, misfit: Tensor, noisy: bool, generator: torch.Generator
    ) -> AutoState:
        """At an `[unknown]` point whose `[data]` misfit is known."""
        state = self.start_at(centre[None], len(misfit))
        state.source = torch.full_like(state.source, UNCHANGED)
        assert state.secant
        model = replace(state.secant.model, misfit=misfit[None])
        state.secant = replace(state.secant, model=model, anchor=model, opening=state.converged)
        self._reweigh(state, ~state.converged, model.misfit)
        if noisy:
            self._pool(state, state.secant, generator)
        return self.asking(state)

    def _tell_secant(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.secant
        state.secant = secant = state.secant.learned(
            misfits[:, : state.secant.wanted().shape[1]], generator
        )
        stencil, no = secant.stencil, state.converged
        state.source = torch.full_like(state.source, UNCHANGED)
        if stencil.noise > NOISY and not stencil.probe.any():
            self._pool(state, secant, generator)
            return
        coarse = FIRST_STEP * secant.model.gauss_newton().singular_values.max() > COARSE
        if coarse and not stencil.pending and not secant.widened:
            secant.stencil = stencil.renewed(secant.model, no.double(), 1 + no.double(), no)
            secant.widened = ~no
        state.converged = ~secant.stencil.pending

    def _pool(self, state: AutoState, secant: Secant, generator: torch.Generator) -> None:
        """Short differences of a noisy model are noise, so they do not shape the first cloud."""
        model = LocalModel(state.estimate, secant.model.misfit, 0 * secant.model.jacobian)
        state.pooled = Pooled.start(model, secant.stencil.noise, generator, self.width)
        state.phase = torch.full_like(state.phase, Phase.POOLED)

    def _hand_over(self, state: AutoState, generator: torch.Generator) -> None:
        if state.pooled:
            state.converged = state.converged | (state.pooled.batches >= MOST_CLOUDS)
