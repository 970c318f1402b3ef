"""Real runs at draws from the posterior, as a run folder keeps them."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchrace.engine.folder import RunFolder
from torchrace.errors import InputError
from torchrace.models.forms import Forms
from torchrace.storage import Arrays

FOLDER, DEFAULT_NAME, DEFAULT_COUNT = "forecasts", "forecast", 200


@dataclass(frozen=True)
class Forecast:
    """A single fit counts as one case."""

    parameters: NDArray[np.float64]  # [draw, case, n_u]
    outputs: NDArray[np.float64]  # [draw, case, n]; a failed run has NaN.
    forms: Forms
    fit_runs: int  # The fit had made so many runs. If it has gone on since, this is outdated.

    def shaped(self, cases: tuple[int, ...]) -> Any:
        """`[draw, *cases, ...]`, by group if there are any."""
        found = self.forms.shaped(self.outputs.reshape(-1, self.forms.size))
        parts = {
            name: part.reshape(len(self.outputs), *cases, *part.shape[1:])
            for name, part in (found if isinstance(found, dict) else {"": found}).items()
        }
        return parts.get("", parts)

    def save(self, folder: RunFolder, name: str) -> None:
        arrays: Arrays = {"parameters": self.parameters, "outputs": self.outputs}
        arrays |= {"fit_runs": np.array(self.fit_runs)} | self.forms.to_arrays()
        folder.write(file_of(name, ".npz"), arrays)

    @classmethod
    def load(cls, folder: RunFolder, name: str, fit_runs: int) -> Self | None:
        """None unless there is one of this name for the fit as it stands."""
        arrays = folder.read(file_of(name, ".npz"))
        if arrays is None or arrays["fit_runs"] != fit_runs:
            return None
        return cls(arrays["parameters"], arrays["outputs"], Forms.from_arrays(arrays), fit_runs)


def file_of(name: str, ending: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,59}", name):
        raise InputError(f"expected a forecast's name of letters, digits, _ and -, got {name!r}")
    return f"{FOLDER}/{name}{ending}"


def saved_forecasts(folder: RunFolder, fit_runs: int) -> dict[str, Forecast]:
    found = ((name, Forecast.load(folder, name, fit_runs)) for name in folder.stems(FOLDER))
    return {name: forecast for name, forecast in found if forecast}
