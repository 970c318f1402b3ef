"""Values of the unknowns, in the forms that the user's own code knows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from torchrace.errors import InputError
from torchrace.models.base import Model
from torchrace.models.modules import WHOLE, submodule
from torchrace.problem.prior import PriorMap

UNNAMED = "u"


@dataclass(frozen=True)
class Fitted:
    """All values are physical. Without its `model`, a run folder has no modules to give."""

    model: Model | None
    prior: PriorMap

    def module(self, values: Tensor) -> nn.Module | None:
        """A copy of the model's, with the `[n_u]` values."""
        return self.model.module.fitted(values) if self.model and self.model.module else None

    def networks(self, values: Tensor, names: Iterable[str] = ()) -> dict[str, nn.Module]:
        """Copies of the prior's, by name."""
        if not (names := names or self.prior.networks):
            return {}
        if (module := self.module(values)) is not None:
            return {name: submodule(module, name) for name in names}
        named, handed = self.prior.layout.split(values), self.model.networks if self.model else {}
        return {name: network.fitted(named[name]) for name, network in handed.items()}

    def state_dict(self, values: Tensor) -> dict[str, Tensor] | None:
        """The module's; else the one network's; else that of several, under their names."""
        if (module := self.module(values)) is not None:
            return module.state_dict()
        networks = self.networks(values)
        if len(networks) == 1:
            return networks.popitem()[1].state_dict()
        return nn.ModuleDict(networks).state_dict() or None

    def tensors(self, values: Tensor) -> dict[str, Tensor]:
        """`[row, n_u]` -> `[row, ...]` by name, with all weights of the networks."""
        module = self.model and self.model.module
        named = module.named(values) if module else self.prior.layout.split(values)
        for name in self.prior.networks:
            named.pop(name, None)
            prefix = "" if module and name == WHOLE else f"{name}."
            named |= {prefix + key: part for key, part in self.weights(name, values).items()}
        return named

    def weights(self, name: str, values: Tensor) -> dict[str, Tensor]:
        """`[row, n_u]` -> all of one network's, as `[row, ...]` under its own names for them."""
        assert self.model
        if module := self.model.module:
            network = submodule(module.template, name)
        else:
            module, values = self.model.networks[name], self.prior.layout.split(values)[name]
            network = module.template
        fitted, outer = module.named(values), module.within(network)
        return {
            key: fitted.get(outer[key], parameter.detach().expand(len(values), *parameter.shape))
            for key, parameter in network.named_parameters()
        }

    @property
    def takes_batches(self) -> bool:
        return bool(self.model and self.model.takes_batches)

    def argument(self, values: Tensor) -> Any:
        """What the model gets for `[n_u]` values, or if it `takes_batches`, for `[count, n_u]`."""
        if (module := self.module(values)) is not None:
            return module
        if self.prior.networks and not self.model:
            key = f"prior.networks.{next(iter(self.prior.networks))}.module"
            raise InputError(
                "this result was opened without its networks. Pass them again, as in "
                f"Campaign(folder, {{{key!r}: net}})"
            )
        layout, given = self.prior.layout, values if self.takes_batches else values.numpy()
        if list(layout.shapes) == [UNNAMED] and layout.shapes[UNNAMED]:
            return given
        handed = self.model.networks.items() if self.model else ()
        return replace(layout, networks={name: network.handed for name, network in handed}).given(
            given
        )
