"""An `nn.Module` as a function of one flat vector: the parameters that are fitted."""

import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchrace import torch_internals
from torchrace.errors import InputError, about, suggest
from torchrace.models.copies import Copier
from torchrace.models.layout import NO_INPUTS, Layout
from torchrace.models.reach import reachable
from torchrace.models.seeding import seeded

# A call swaps a module's parameters and borrows the global generators, so no two may overlap.
lock = threading.RLock()
SCRIPT_SUFFIXES = (".pt2", ".pt", ".pth", ".ts")
"""A file of `torch.export` ends in the first, and one of TorchScript in the others."""
WHOLE = "parameterization"
Action = Callable[..., Any]
"""A function of a `Holder` and one member's inputs."""


def is_module(code: object) -> bool:
    """Whether it is a module, or a class of them."""
    return issubclass(code if isinstance(code, type) else type(code), nn.Module)


@dataclass(frozen=True)
class Placement:
    """None leaves a module as its user made it."""

    device: torch.device | None = None
    dtype: torch.dtype | None = None
    grad: bool = False  # Its parameters require gradients, for code that takes them itself.

    @property
    def epsilon(self) -> float:
        return torch.finfo(self.dtype or torch.float32).eps

    def __call__(self, tensor: Tensor) -> Tensor:
        dtype = self.dtype if tensor.is_floating_point() else None
        if self.dtype and tensor.is_complex():
            dtype = torch.promote_types(self.dtype, torch.complex64)
        return tensor.to(self.device, dtype)


class Holder(nn.Module):
    """A module and its observables. They are copied together, since one may refer to the other."""

    like: Placement  # Its inputs are placed like this.
    # These are the places of each unknown, which has several if it is tied.
    slots: dict[str, list[tuple[Any, str, Tensor]]]

    def __init__(self, module: nn.Module, observables: Any) -> None:
        super().__init__()
        self.module, self.observables = module, observables

    def forward(self, action: Action, *inputs: Any) -> Any:
        # A plain call has gradients enabled too, and nothing requires them unasked.
        with torch.enable_grad():
            return action(self, *inputs)


class FlatModule:
    """The user's own object is copied once, and never called or changed."""

    def __init__(
        self, factory: Callable[[], nn.Module], dry_run: Action, observables: Any = None
    ) -> None:
        """`dry_run` gives lazy layers their shapes."""
        self.factory, self.dry_run, self.observables = factory, dry_run, observables
        self.inputs = NO_INPUTS  # Values for these buffers may follow those of the unknowns.
        with lock, seeded(0):
            torch.default_generator.manual_seed(0)
            self.holder = self._made()
        self.fit(
            [
                name
                for name, parameter in self.template.named_parameters()
                if parameter.requires_grad
            ]
        )

    @property
    def template(self) -> nn.Module:
        return self.holder.module

    def _made(self) -> Holder:
        if not isinstance(module := self.factory(), nn.Module):
            raise InputError(f"expected an nn.Module, got {type(module).__name__}")
        holder = Copier(Holder(module, self.observables))()
        fitted = {id(parameter) for parameter in module.parameters() if parameter.requires_grad}
        for part in reachable(holder):
            if id(part.value) in fitted:
                raise InputError(
                    f"its code reaches its own parameters through `{part.path}`, where a copy "
                    "of the module cannot follow; go through `self`"
                )
        holder.like = _placement_of(holder)
        if any(map(nn.parameter.is_lazy, holder.module.state_dict(keep_vars=True).values())):
            holder(self.dry_run)
        return holder

    def fit(self, names: Collection[str]) -> None:
        """Make these parameters the unknowns. A complex one has its two parts last."""
        chosen = {
            name: parameter for name, parameter in self.template.named_parameters() if name in names
        }
        self.layout = Layout(
            {name: tuple(real(parameter).shape) for name, parameter in chosen.items()}
        )

    def take_inputs(self, examples: Mapping[str, Tensor]) -> None:
        """Let each case replace these buffers. Until then they hold the examples."""
        buffers = dict(self.template.named_buffers())
        for name, example in examples.items():
            with about(name):
                if name not in buffers:
                    hint = suggest(name, buffers) if buffers else "add it with `register_buffer`"
                    raise InputError(f"the module has no buffer of this name; {hint}")
            # A buffer that was made from a whole number must not round the cases' values.
            whole = not buffers[name].is_floating_point() and example.equal(example.round())
            like = buffers[name] if whole else self.holder.like(torch.zeros(0))
            table, key = _buffer(self.template, name)
            table[key] = example[0].to(like, copy=True)
        self.inputs = Layout({name: tuple(each.shape[1:]) for name, each in examples.items()})

    @property
    def width(self) -> int:
        """The number of values in a run: the unknowns, and then the inputs."""
        return self.layout.size + self.inputs.size

    def example_values(self) -> Tensor:
        """`[width]`, as the module has them now."""
        inputs = (self.template.get_buffer(name).cpu().flatten() for name in self.inputs.shapes)
        return torch.cat([self.current_values(), *inputs])

    def _parts(self, values: Tensor) -> dict[str, Tensor]:
        given = self.inputs.split(values[self.layout.size :]) if len(values) == self.width else {}
        return self.layout.split(values) | given

    def matching(self, pattern: str) -> list[str]:
        """The trainable parameters that a pattern names, or a submodule's name does."""
        every = dict(self.template.named_parameters(remove_duplicate=False))
        named = [
            k
            for k in every
            if k == pattern or fnmatchcase(k, pattern) or k.startswith(f"{pattern}.")
        ]
        if not named:
            raise InputError(f"the module has no parameter {pattern!r}; {suggest(pattern, every)}")
        if not (found := {id(every[name]) for name in named if every[name].requires_grad}):
            raise InputError(f"{pattern!r} is frozen; set its requires_grad to fit it")
        return [
            name for name, parameter in self.template.named_parameters() if id(parameter) in found
        ]

    def within(self, network: nn.Module) -> dict[str, str]:
        """A submodule's names for its parameters -> the module's own."""
        outer = {id(parameter): name for name, parameter in self.template.named_parameters()}
        return {
            name: outer[id(parameter)]
            for name, parameter in network.named_parameters(remove_duplicate=False)
        }

    @property
    def precision(self) -> torch.dtype:
        """That of its most precise parameter."""
        return self.holder.like.dtype or torch.float32

    def initial_values(self, count: int, seed: int) -> Tensor:
        """`[count, n_u]` parameters, each row from the module's own initialisation."""
        with lock, seeded(seed):
            torch.default_generator.manual_seed(seed)
            return torch.stack([self._flatten(self._made().module) for _ in range(count)])

    def current_values(self) -> Tensor:
        return self._flatten(self.template)

    def _flatten(self, module: nn.Module) -> Tensor:
        current = dict(module.named_parameters())
        parts = [
            real(current[name].detach()).cpu().double().flatten() for name in self.layout.shapes
        ]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)

    def placements(self, like: Tensor) -> Iterator[Placement]:
        """To try in turn. Constants outside a module may tie it to a device or a precision."""
        reference = self.holder.like
        dtypes = [
            d if d != reference.dtype else None
            for d in (like.dtype, reference.dtype, torch.float64)
        ]
        for grad in (False, True):
            for device in dict.fromkeys([like.device, reference.device]):
                yield from (Placement(device, dtype, grad) for dtype in dict.fromkeys(dtypes))

    @cached_property
    def copier(self) -> Copier[Holder]:
        return Copier(self.holder, shares_generators=True)

    def copy(self, placement: Placement, values: Tensor) -> Holder:
        """A fresh one, with these `[n_u]` values."""
        holder = self.copier(placement)
        holder.like = replace(placement, dtype=placement.dtype or self.precision)
        for parameter in () if placement.grad else holder.parameters():
            parameter.requires_grad_(False)
        _load(holder.module, self._parts(values))
        holder.slots = {name: [] for name in self.layout.shapes}
        names = {id(parameter): name for name, parameter in holder.module.named_parameters()}
        for table in map(torch_internals.parameters, holder.module.modules()):
            for key, entry in table.items():
                if entry is not None and names[id(entry)] in holder.slots:
                    holder.slots[names[id(entry)]].append((table, key, entry))
        for name in self.inputs.shapes:
            table, key = _buffer(holder.module, name)
            holder.slots[name] = [(table, key, table[key])]
        return holder

    def blank(self, placement: Placement) -> Holder:
        """A copy for `call`. Its own values are NaN, to show up code that bypasses those given."""
        return self.copy(placement, torch.full((self.width,), math.nan))

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """`[..., n_u]` -> by name, each placed like the template's own."""
        templates = dict(self.template.named_parameters())
        return {
            name: _like(part, templates[name]) for name, part in self.layout.split(values).items()
        }

    def call(self, holder: Holder, values: Tensor, action: Action, *inputs: Any) -> Any:
        """`action` on a copy that has the `[n_u]` values meanwhile. Transforms can follow that."""
        parts, slots = self._parts(values), holder.slots
        try:
            for name, places in slots.items():
                value = _like(parts[name], places[0][2])
                for table, key, _ in places:
                    table[key] = value
            return holder.forward(action, *inputs)
        finally:
            for table, key, original in (place for places in slots.values() for place in places):
                table[key] = original

    @cached_property
    def _for_users(self) -> Copier[nn.Module]:
        return Copier(self.template)

    def fitted(self, values: Any) -> nn.Module:
        """A copy for the user, with `[n_u]` values as its unknowns."""
        _load(module := self._for_users(), self.layout.split(torch.as_tensor(values)))
        return module

    def handed(self, values: Any) -> nn.Module:
        """The same for a function of the user's, which may well turn its outputs into NumPy's."""
        for parameter in (module := self.fitted(values)).parameters():
            parameter.requires_grad_(False)
        return module


def _buffer(module: nn.Module, name: str) -> tuple[Any, str]:
    """The table that holds the buffer of this dotted name, and its key there."""
    owner, _, key = name.rpartition(".")
    return torch_internals.buffers(module.get_submodule(owner)), key


def _placement_of(module: nn.Module) -> Placement:
    floating = [
        parameter
        for parameter in module.parameters()
        if parameter.is_floating_point() or parameter.is_complex()
    ]
    dtypes = [parameter.dtype.to_real() for parameter in floating] or [torch.float32]
    device = floating[0].device if floating else torch.device("cpu")
    return Placement(device, max(dtypes, key=lambda dtype: dtype.itemsize))


def real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _like(values: Tensor, original: Tensor) -> Tensor:
    values = values.to(original.device, original.dtype.to_real())
    return torch.complex(*values.unbind(-1)) if original.is_complex() else values


def _load(module: nn.Module, values: Mapping[str, Tensor]) -> None:
    by_name = dict(module.named_parameters()) | dict(module.named_buffers())
    with torch.no_grad():
        for name, value in values.items():
            by_name[name].copy_(_like(value, by_name[name]))


def submodule(module: nn.Module, name: str) -> nn.Module:
    """By its dotted name. A Lorenz forcing, as a whole, is "parameterization"."""
    named = dict(module.named_modules(remove_duplicate=False))
    if name not in named and name != WHOLE:
        raise InputError(
            f"the module has no submodule {name!r}; {suggest(name, filter(None, named))}"
        )
    found: nn.Module = named.get(name, module)
    return found
