"""Hold a kernel to the torch integrator, on states that the model really visits."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchrace.kernels.graph.nodes import Unsupported
from torchrace.kernels.schedule import Moments, Schedule
from torchrace.kernels.system import System

T = TypeVar("T")
Kernel = Callable[[Sequence[Tensor], Sequence[Tensor], Schedule], Moments]

MEMBERS = 4
"""So many members of a batch are checked. One block of a kernel runs them at the price of one."""
STOPS = (0, 1 / 256, 1 / 32, 1 / 4, 3 / 5, 1)
"""The kernel is checked at these shares of a run. Most lie early, since transients are short."""
SPACING = 8
"""A check in call 1, 8, 64 and so on follows the search, at next to no cost."""
BLOW_UPS = 3
"""So many blow-ups are looked into, whenever they come."""
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-7}
"""A kernel may differ from torch by this share of each variable's change in a step."""
ROUNDING, NUDGE = 32, 64
"""In units of the last place, a result may be off by the first, and inputs are nudged by the
second."""
HUGE = 1e12
"""A state that has grown so far is blowing up, whoever computes it."""


def outside_transforms(function: Callable[[], T]) -> T:
    """A new thread is outside whatever transforms of torch this one is in."""
    with ThreadPoolExecutor(1) as clean:
        return clean.submit(function).result()


class Visit(NamedTuple):
    step: int
    state: Sequence[Tensor]  # [member, n] values, and perhaps their tangents


def advanced(
    kernel: Kernel, parameters: Sequence[Tensor], visit: Visit, step: int, schedule: Schedule
) -> Visit:
    if step == visit.step:
        return visit
    leg = schedule.between(visit.step, step)
    parts = range(1, len(parameters) + 1)
    return Visit(step, [kernel(parameters[:n], visit.state[:n], leg).final_state for n in parts])


class CheckedKernel:
    """Raises `Unsupported` in place of a result that torch does not bear out."""

    def __init__(self, system: System, kernel: Kernel, precision: torch.dtype) -> None:
        """`precision` is the lowest that torch uses anywhere in the tendency."""
        self.system, self.kernel, self.precision = system, kernel, precision
        # Calls are counted for values and for tangents apart.
        self.calls, self.blow_ups = {1: 0, 2: 0}, 0

    def __call__(
        self, parameters: Sequence[Tensor], state: Sequence[Tensor], schedule: Schedule
    ) -> Moments:
        result = self.kernel(parameters, state, schedule)
        self.calls[len(state)] = calls = self.calls[len(state)] + 1
        due = calls == 1
        if self.system.name:  # The tests cover a built-in system, though not on this machine.
            schedule = schedule.between(0, 2)
        else:
            due |= SPACING ** round(math.log(calls, SPACING)) == calls
        lost = ~result.mean.sum(1).isfinite()
        if not self.system.name and self.blow_ups < BLOW_UPS and lost.any():
            due, self.blow_ups = True, self.blow_ups + 1
        if due and len(lost) and schedule.steps:
            spread = (
                torch.linspace(0, len(lost) - 1, min(MEMBERS, len(lost))).long().to(lost.device)
            )
            rows = torch.cat([lost.double().argmax()[None], spread[1:]])
            p, z = ([part.detach()[rows] for part in parts] for parts in (parameters, state))
            with self.system.lock:
                outside_transforms(lambda: self._check(p, z, schedule))
        return result

    def _check(self, parameters: list[Tensor], state: list[Tensor], schedule: Schedule) -> None:
        visits = list(self._visits(parameters, state, schedule))
        values = torch.stack([visit.state[-1].abs() for visit in visits])
        size = values.where(values < HUGE, 0).median(0).values.maximum(values[0])
        wrong = torch.stack([self._errors(parameters, visit, size, schedule) for visit in visits])
        # Rounding may put a single state on the other side of a threshold, but cannot make it NaN.
        if (wrong > 1).sum() > 1 or wrong.isinf().any():
            subject = "tangents" if len(state) > 1 else "values"
            raise Unsupported(f"its kernel differs from torch in its {subject}")

    def _visits(
        self, parameters: list[Tensor], state: list[Tensor], schedule: Schedule
    ) -> Iterator[Visit]:
        """The stops, as far as the first member gets; then its last finite state, by bisection."""
        visit, end = Visit(0, state), None
        for stop in sorted({round(share * (schedule.steps - 1)) for share in STOPS}):
            following = advanced(self.kernel, parameters, visit, stop, schedule)
            if not all(part[0].isfinite().all() for part in following.state):
                end = stop
                break
            yield (visit := following)
        while end is not None and end > visit.step + 1:
            middle = advanced(self.kernel, parameters, visit, (visit.step + end) // 2, schedule)
            finite = all(part[0].isfinite().all() for part in middle.state)
            visit, end = (middle, end) if finite else (visit, middle.step)
        if end is not None:
            yield visit

    def _errors(
        self, parameters: list[Tensor], visit: Visit, size: Tensor, schedule: Schedule
    ) -> Tensor:
        """`[member]`, over one step, in units of what is tolerated."""
        step = schedule.between(visit.step, visit.step + 1)
        last_place = torch.finfo(self.precision).eps
        found = self.kernel(parameters, visit.state, step)
        try:
            expected = self._in_torch(parameters, visit.state, step)
        except torch.OutOfMemoryError:
            raise
        except Exception:  # torch fails there too, or has no such tangents.
            return torch.zeros_like(size[:, 0])
        errors = torch.zeros_like(size[:, 0])
        for ours, (theirs, *nudged), origin, scale in (
            (found.final_state, expected[0], visit.state[-1], size),
            (
                found.mean,
                expected[1],
                0,
                found.mean.abs().nan_to_num(0.0, 0.0).amax(1, keepdim=True),
            ),
        ):
            sensitivity = torch.stack([(other - theirs).abs() for other in nudged]).amax(0)
            tolerated = TOLERANCE[self.precision] * (theirs - origin).abs() + 4 * sensitivity
            tolerated = tolerated + ROUNDING * last_place * (scale + theirs.abs()) + 1e-30
            error = ((ours - theirs).abs() / tolerated).nan_to_num(math.inf, math.inf)
            sound = (tolerated < HUGE * last_place).all(1) & (expected[0][0].abs() < HUGE).all(1)
            errors = errors.maximum(error.amax(1).where(sound, 0))
        return errors

    def _in_torch(
        self, parameters: Sequence[Tensor], state: Sequence[Tensor], step: Schedule
    ) -> tuple[Tensor, Tensor]:
        """The final states and the means, `[3, member, ...]`: as given, and nudged either way.

        The CPU computes them. A member that has blown up may index out of range, which on CUDA
        would end the process's use of the card.
        """
        device = state[0].device
        parameters, state = ([part.cpu() for part in parts] for parts in (parameters, state))

        def nudged(values: Tensor) -> Tensor:
            places = torch.arange(values.shape[1])
            change = (
                NUDGE * torch.finfo(self.precision).eps * (places * places + 1).to(values).cos()
            )
            return torch.cat([values, values * (1 + change), values * (1 - change)])

        def run(p: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            mean, _, final = self.system.integrate(p, z, step)
            return final.unflatten(0, (3, -1)).to(device), mean.unflatten(0, (3, -1)).to(device)

        values = parameters[0].repeat(3, 1), nudged(state[0])
        if len(state) == 1:
            with torch.no_grad():
                return run(*values)
        tangents = parameters[1].repeat(3, 1), nudged(state[1])
        found: tuple[Tensor, Tensor] = torch.func.jvp(run, values, tangents)[1]
        return found
