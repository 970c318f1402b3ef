"""The emulator as users see it: a module in physical units."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from scipy import special
from torch import Tensor, nn

from torchrace import seeds, trialwise
from torchrace.datafiles import Labelled
from torchrace.emulation import scales
from torchrace.emulation.process import GaussianProcess
from torchrace.emulation.scales import Scale
from torchrace.errors import InputError
from torchrace.models.forms import Forms
from torchrace.models.layout import Layout

FEWEST_RUNS, MOST_RUNS = 5, 2000
"""Fewer runs cannot check an emulator. Of more, so many are taken, since they cost their cube."""
BASE_POINTS = 256
"""The sensitivities are means over so many pairs of points, which gives them to about a tenth."""


class Emulator(nn.Module):
    """A differentiable stand-in for a model, made by `torchrace.emulate`.

    Outputs have the observations' shape, and come in a dict if they are in groups.

    Attributes:
        used: Which `[run]` of the table it was fitted to; the others failed or went wild.
    """

    def __init__(self, layout: Layout, forms: Forms, parameters: Tensor, outputs: Tensor) -> None:
        super().__init__()
        self.layout, self.forms = layout, forms
        self.used = scales.usable(outputs) & parameters.isfinite().all(1)
        if (count := int(self.used.sum())) < FEWEST_RUNS:
            raise InputError(f"expected at least {FEWEST_RUNS} runs that did not fail, got {count}")
        # A table is often sorted, so only a random choice covers it.
        shuffled = torch.randperm(count, generator=seeds.generator("table"))
        self.used[self.used.nonzero()[shuffled[MOST_RUNS:], 0]] = False
        self.table = parameters[self.used], outputs[self.used]
        complete = scales.filled(self.table[1])
        inputs, scale = Scale.of(self.table[0]), Scale.of(complete)
        process = GaussianProcess.fit(inputs(self.table[0]), scale(complete))
        # As buffers, the fitted numbers follow the module to a device, and are in its state.
        for prefix, part in (("inputs", inputs), ("outputs", scale), ("process", process)):
            for name, tensor in trialwise.flatten(part, f"{prefix}.").items():
                self.register_buffer(name.replace(".", "/"), tensor)

    def _part(self, kind: Any, name: str) -> Any:
        flat = {key.replace("/", "."): value for key, value in self.named_buffers()}
        return trialwise.rebuild(kind, trialwise.under(flat, f"{name}."))

    @property
    def _process(self) -> GaussianProcess:
        process: GaussianProcess = self._part(GaussianProcess, "process")
        return process

    def _points(self, values: Any) -> tuple[Tensor, torch.Size]:
        """`[row, input]`, and the shape of the rows as they were given."""
        like, labels = self._process.mean, self.layout.labels()
        if isinstance(values, Mapping) or hasattr(values, "columns"):
            names = labels if all(label in values for label in labels) else self.layout.shapes
            if absent := [name for name in names if name not in values]:
                raise InputError(f"the values lack the parameter {absent[0]!r}")
            parts = [(_tensor(values[n], like), len(self.layout.shapes.get(n, ()))) for n in names]
            parts = [(part.flatten(-axes) if axes else part[..., None], 0) for part, axes in parts]
            rows = torch.broadcast_shapes(*(part.shape[:-1] for part, _ in parts))
            values = torch.cat([part.expand(*rows, -1) for part, _ in parts], -1)
        values = _tensor(values, like)
        if values.shape[-1:] != (len(labels),):
            raise InputError(f"expected shape [row, {len(labels)}], got {list(values.shape)}")
        return self._part(Scale, "inputs")(values.reshape(-1, len(labels))), values.shape[:-1]

    def _shaped(self, flat: Tensor, rows: tuple[int, ...] = ()) -> Any:
        """`[..., n_d]` -> `[*rows, ...]`, by group if there are any."""
        spans = self.forms.slices().items()
        shapes = {
            name: ((2,) if form.complex else ()) + form.shape
            for name, form in self.forms.groups.items()
        }
        found = {name: flat[..., span].reshape((*rows, *shapes[name])) for name, span in spans}
        return found.get("", found)

    def flat(self, values: Any, deviations: Tensor | float = 0.0) -> Tensor:
        """`[row, n_d]`, off the best guess by so many of its standard deviations."""
        process, (points, _) = self._process, self._points(values)
        scaled = process(points)
        if isinstance(deviations, Tensor) or deviations:
            scaled = scaled + deviations * process.doubt(points).sqrt()[:, None] * self._errors[1]
        outputs: Tensor = self._part(Scale, "outputs").undone(scaled)
        return outputs.where(self.table[1].isfinite().any(0).to(outputs.device), math.nan)

    def forward(self, values: Any) -> Any:
        """`[row, n_u]` in physical units, or by name -> `[row, ...]`."""
        return self._shaped(self.flat(values), self._points(values)[1])

    def interval(self, values: Any, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, between which a run at these values falls with the probability `level`."""
        if not 0 < level < 1:
            raise InputError(f"expected a level between 0 and 1, such as 0.95, got {level!r}")
        standard, rows = self._errors[0].abs(), self._points(values)[1]
        sizes = standard[:, standard.any(0)].flatten()
        # The errors' own tails count where they are heavier than Student's.
        seen = float(sizes.kthvalue(math.ceil(level * len(sizes))).values) if len(sizes) else 0.0
        reach = max(seen, float(special.stdtrit(len(standard) - 1, (1 + level) / 2)))
        low, high = (self._shaped(self.flat(values, side * reach), rows) for side in (-1, 1))
        return low, high

    @property
    def _errors(self) -> tuple[Tensor, Tensor]:
        """Left-out errors: `[run, n_d]` in their own sds, and the `[n_d]` sd at a doubt of one."""
        process = self._process
        errors = process.errors / process.error_sizes.sqrt()[:, None] @ process.basis
        sd = errors.square().mean(0).sqrt()
        return (errors / sd).nan_to_num(0.0), sd * process.optimism

    def error_draws(self, count: int, generator: torch.Generator) -> Tensor:
        """`[count, n_d]` deviations for `flat`, which are correlated as the real errors are."""
        standard = self._errors[0]
        return standard[torch.randint(len(standard), (count,), generator=generator)]

    @cached_property
    def left_out(self) -> Tensor:
        """`[run, n_d]`: each used run's outputs as the other runs predict them."""
        process, scale = self._process, self._part(Scale, "outputs")
        found: Tensor = scale.undone(
            scale(scales.filled(self.table[1])) - process.errors @ process.basis
        )
        return found.cpu()

    @property
    def skills(self) -> Tensor:
        """`skill`, as `[n_d]`. A constant output is predicted perfectly."""
        outputs = self.table[1]
        errors = (self.left_out - outputs).square().nanmean(0) * float(self._process.optimism) ** 2
        variances = (outputs - outputs.nanmean(0)).square().nanmean(0)
        return 1 - (errors / variances).where(self._part(Scale, "outputs").sd.cpu() > 0, 0 * errors)

    @property
    def skill(self) -> Any:
        """`[...]` R² of each output, on runs that were left out."""
        return self._shaped(self.skills)

    @cached_property
    def sensitivities(self) -> Tensor:
        """`[n_u, n_d]` total Sobol' indices (Jansen 1999), over the table's own values."""
        process, generator = self._process, seeds.generator("sensitivity")
        rows = torch.randint(
            len(process.points), (2, BASE_POINTS, process.points.shape[1]), generator=generator
        )
        first, second = (process.points.gather(0, row.to(process.points.device)) for row in rows)
        base, shares = process.scores(first), []
        for column in torch.eye(first.shape[1], dtype=torch.bool, device=first.device):
            change = process.scores(second.where(column, first)) - base
            shares.append((torch.linalg.qr(change).R @ process.basis).square().mean(0))
        spread = torch.linalg.qr(base - process.scores(second)).R @ process.basis
        return (torch.stack(shares) / spread.square().mean(0)).nan_to_num(0.0).clamp(max=1).cpu()

    @property
    def sensitivity(self) -> dict[str, Any]:
        """By parameter: `[...]` its total share of each output's variance."""
        return dict(zip(self.layout.labels(), map(self._shaped, self.sensitivities), strict=True))


def _tensor(values: Any, like: Tensor) -> Tensor:
    given = values if isinstance(values, Tensor) else torch.tensor(Labelled.of(values).values)
    return given.to(like)
