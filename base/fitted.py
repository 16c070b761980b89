"""From evidence to a chance, by a very small network that `sccm calibrate` fits to a model on rendered scenes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from sccm.base.arrays import Array
from sccm.base.errors import ModelError
from sccm.base.files import read_stamped, stamp, write_json

VERSION = 1
Evidence = dict[str, float]
Part = Literal["search", "steps", "poses", "upright", "photographs", "proposals"]
PARTS = get_args(Part)[:-1]  # those of the compact model. The medium one has the last too.
Fitted = dict[str, dict[str, Any]]  # by part, each as from `ConfidenceModel.to_json`


@dataclass(frozen=True)
class ConfidenceModel:
    names: list[str]
    mean: Array
    spread: Array
    hidden: Array  # (names + 1, H)
    output: Array  # (names + 1 + H,)

    def inputs(self, rows: list[Evidence]) -> Array:
        values = (np.array([[row[name] for name in self.names] for row in rows]) - self.mean) / self.spread
        return np.column_stack([values, np.ones(len(rows))])

    def log_odds(self, evidence: Evidence) -> float:
        values = self.inputs([evidence])[0]
        return float(np.r_[values, np.tanh(values @ self.hidden)] @ self.output)

    def __call__(self, evidence: Evidence) -> float:
        """The chance that what the evidence is about is right."""
        return float(1 + np.tanh(self.log_odds(evidence) / 2)) / 2

    def to_json(self) -> dict[str, Any]:
        numbers = {name: value.round(5).tolist() for name, value in vars(self).items() if name != "names"}
        return {"names": self.names} | numbers

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "ConfidenceModel":
        return ConfidenceModel(
            stored["names"], *(np.array(stored[name]) for name in ("mean", "spread", "hidden", "output"))
        )

    def write(self, path: Path) -> None:
        write_json(path, stamp("confidence", VERSION) | self.to_json())

    @staticmethod
    def read(path: Path) -> "ConfidenceModel":
        return ConfidenceModel.from_json(read_stamped(path, "confidence", VERSION, ModelError))
