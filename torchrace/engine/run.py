"""A run folder, opened for reading. This never reads the recipe, and never runs a user's code."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from torchrace.engine.folder import RunFolder
from torchrace.engine.heat import R
from torchrace.engine.record import Record
from torchrace.models.layout import Layout
from torchrace.problem.arrays import SavedProblem
from torchrace.storage import Arrays


class SavedRun(ABC, Generic[R]):
    record_type: type[R]

    def __init__(self, folder: RunFolder) -> None:
        self.path, self.folder = folder.path, folder
        self.manifest = manifest = self.folder.manifest
        self.name: str = manifest["name"]
        self.targets: list[float] = manifest["targets"]
        self.methods: dict[str, str] = {m["label"]: m["name"] for m in manifest["methods"]}
        self.heats = list(self.folder.load_heats(self.record_type).values())

    @property
    @abstractmethod
    def partial(self) -> str:
        """A notice if the run has not ended, and otherwise nothing."""

    @property
    @abstractmethod
    def finalists(self) -> Mapping[str, Record]:
        """By label, the trials that stand for each method."""

    @cached_property
    def problem(self) -> Arrays:
        return self.folder.arrays("problem.npz")

    @cached_property
    def setup(self) -> SavedProblem:
        return SavedProblem(self.problem)

    @cached_property
    def diagnostics(self) -> Arrays:
        return self.folder.arrays("diagnostics.npz")

    @cached_property
    def stated_noise_sd(self) -> NDArray[np.float64]:
        """`[n_d]`, NaN where the observation is missing."""
        errors = self.setup.errors
        sd = errors.anchors * 0 + (0 if errors.stated_sd is None else errors.stated_sd)
        return sd.index_copy(0, errors.present, errors.noise.sd).numpy()

    @cached_property
    def layout(self) -> Layout:
        return Layout.from_json(str(self.problem["layout"]))
