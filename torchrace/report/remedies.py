"""The parts of a warning's advice that depend on the fit's other keys, which may rule them out."""

from dataclasses import dataclass
from typing import Any

from torchrace.noise.errors import Statement


@dataclass(frozen=True)
class Remedies:
    manifest: dict[str, Any]

    @property
    def restarts(self) -> str:
        """What to try for a poor minimum. Restarts share the budget, and rounds have no search."""
        if self.manifest.get("rounds") is not None:
            return "more `runs` or `rounds`"
        return "more `restarts`" + (
            " with a larger `budget`" if self.manifest.get("budget") else ""
        )

    def estimate(self, key: str = "`model_error`") -> str:
        """What follows "set", to have the model error estimated."""
        by_derivatives = self.manifest["methods"][0]["name"] == "lm"
        return f'{key} to "estimate"' + (' and use the method "auto"' if by_derivatives else "")

    @staticmethod
    def outlier(statements: list[Statement], key: str = "`distribution`") -> str:
        """Student's tails can only take the place of Gaussian ones."""
        if all(said.distribution == "gaussian" and said.noise != "series" for said in statements):
            return f'Correct it, mark it as missing, or set {key} to "student".'
        return "Correct it, or mark it as missing."
