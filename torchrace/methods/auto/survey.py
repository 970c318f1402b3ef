"""`auto` held at one point until it knows the Jacobian there, for methods that do not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.methods.auto.controller import Auto
from torchrace.methods.auto.phases import AutoState, Phase
from torchrace.methods.auto.pooled import Pooled
from torchrace.methods.auto.stencil import FIRST_STEP
from torchrace.methods.base import UNCHANGED
from torchrace.methods.local import NOISY, LocalModel

MOST_CLOUDS = 12
"""On a noisy model it ends after so many batches, since more would cost as much as a search."""
COARSE = 0.3
"""A first difference of more standard errors than this misses the narrowest direction."""


@dataclass(kw_only=True)
class Survey(Auto):
    """A trial has ended once it has `converged`."""

    def begin(self, centre: Tensor, misfit: Tensor, noisy: Tensor) -> AutoState:
        """At `[trial, unknown]` points whose `[trial, data]` misfits are known."""
        state = self.start_at(centre, misfit.shape[1])
        state.source = torch.full_like(state.source, UNCHANGED)
        assert state.secant
        model = replace(state.secant.model, misfit=misfit)
        state.secant = replace(state.secant, model=model, anchor=model, opening=state.converged)
        self._reweigh(state, ~state.converged, model.misfit)
        self._pool(state, noisy)
        return self.asking(state)

    def _tell_secant(self, state: AutoState, misfits: Tensor, generator: torch.Generator) -> None:
        assert state.secant
        here, misfits = state.among(Phase.SECANT), misfits[:, : state.secant.width]
        state.secant = secant = trialwise.changed(
            state.secant, here, lambda part, rows: part.learned(misfits[rows], generator)
        )
        stencil, no = secant.stencil, here & ~here
        state.source = state.source.where(~here, UNCHANGED)
        noisy = here & (stencil.noise > NOISY) & ~stencil.probe.any(1)
        self._pool(state, noisy)
        coarse = FIRST_STEP * secant.model.gauss_newton().singular_values.amax(1) > COARSE
        again = here & ~noisy & coarse & ~stencil.pending & ~secant.widened
        secant.stencil = trialwise.either(
            again,
            lambda: stencil.renewed(secant.model, no.double(), 1 + no.double(), no),
            lambda: stencil,
        )
        secant.widened = secant.widened | again
        state.converged = state.converged | (here & ~noisy & ~secant.stencil.pending)

    def _pool(self, state: AutoState, chosen: Tensor) -> None:
        """Short differences of a noisy model are noise, so they do not shape the first cloud."""
        if not (secant := state.secant) or not chosen.any():
            return
        model = LocalModel(state.estimate, secant.model.misfit, 0 * secant.model.jacobian)
        pooled = Pooled.start(model, secant.stencil.noise, self.width)
        state.pooled = trialwise.where(chosen, pooled, state.pooled or pooled)
        state.phase = state.phase.where(~chosen, Phase.POOLED)

    def _hand_over(self, state: AutoState, generator: torch.Generator) -> None:
        if state.pooled:
            state.converged = state.converged | (state.pooled.batches >= MOST_CLOUDS)
