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
class Judge:
    names: list[str]
    mean: Array
    spread: Array
    hidden: Array  # (names + 1, H)
    output: Array  # (names + 1 + H,)

    def inputs(self, rows: list[Evidence]) -> Array:
        values = (np.array([[row[name] for name in self.names] for row in rows]) - self.mean) / self.spread
        return np.column_stack([values, np.ones(len(rows))])

    def __call__(self, evidence: Evidence) -> float:
        """The chance that the pose is within `RIGHT_DEGREES`."""
        values = self.inputs([evidence])[0]
        logit = np.r_[values, np.tanh(values @ self.hidden)] @ self.output
        return float(1 + np.tanh(logit / 2)) / 2

    def write(self, path: Path) -> None:
        numbers = {name: value.round(5).tolist() for name, value in vars(self).items() if name != "names"}
        write_json(path, stamp("confidence", VERSION) | {"names": self.names} | numbers)

    @staticmethod
    def read(path: Path) -> "Judge":
        stored = read_stamped(path, "confidence", VERSION, ModelError)
        return Judge(
            stored["names"], *(np.array(stored[name]) for name in ("mean", "spread", "hidden", "output"))
        )


@functools.cache
def shipped_judge() -> Judge:
    return Judge.read(SHIPPED)
