"""From evidence to a chance, by a very small network that `sccm.trainer.calibration` fits on rendered scenes."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sccm.base.errors import ModelError
from sccm.base.files import read_stamped, stamp, write_json
from sccm.geometry.sphere import Array
from sccm.runtime.matching.evidence import Evidence

VERSION = 1
SHIPPED = Path(__file__).with_suffix(".json")
RIGHT_DEGREES = 5
DOUBTFUL = 0.5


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
        """The chance that the pose is right: for the shipped model, within `RIGHT_DEGREES`."""
        return float(1 + np.tanh(self.log_odds(evidence) / 2)) / 2

    def write(self, path: Path) -> None:
        numbers = {name: value.round(5).tolist() for name, value in vars(self).items() if name != "names"}
        write_json(path, stamp("confidence", VERSION) | {"names": self.names} | numbers)

    @staticmethod
    def read(path: Path) -> "ConfidenceModel":
        stored = read_stamped(path, "confidence", VERSION, ModelError)
        return ConfidenceModel(
            stored["names"], *(np.array(stored[name]) for name in ("mean", "spread", "hidden", "output"))
        )


@functools.cache
def shipped_confidence() -> ConfidenceModel:
    return ConfidenceModel.read(SHIPPED)
