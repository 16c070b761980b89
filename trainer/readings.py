"""The losses of recent steps. They stay on the device until they are logged, since reading one waits for it."""

import math
import time

import torch
from torch import Tensor

from sccm.base.errors import SccmError
from sccm.trainer.processes import Team


class DivergedError(SccmError):
    def __init__(self, step: int, what: str) -> None:
        super().__init__(
            f"Step {step} has a non-finite {what}. No checkpoint was overwritten. "
            "Lower optimiser.rate or set precision=fp32, and run again."
        )


def _fault(row: dict[str, float]) -> str | None:
    if broken := [
        name for name, value in row.items() if name.startswith("loss/") and not math.isfinite(value)
    ]:
        return "loss" + "".join(f" in {name.removeprefix('loss/')}" for name in broken[1:2])
    is_scaled = row["optimiser/loss_scale"] > 1  # an fp16 gradient may then overflow
    return None if is_scaled or math.isfinite(row["optimiser/gradient"]) else "gradient"


class Readings:
    def __init__(self, team: Team, batch: int) -> None:
        self._team, self._batch, self._steps = team, batch, dict[int, dict[str, Tensor]]()
        self.restart_clock()

    def restart_clock(self) -> None:
        self._since = time.monotonic()

    def add(self, step: int, values: dict[str, Tensor]) -> None:
        self._steps[step] = values

    def means(self) -> dict[str, float]:
        """Since the last call, which every process must make at the same step. Raises if one of them diverged."""
        steps, self._steps = self._steps, {}
        numbers = iter(torch.stack([value for row in steps.values() for value in row.values()]).tolist())
        rows = {step: {name: next(numbers) for name in row} for step, row in steps.items()}
        faults = [(step, fault) for step, row in rows.items() if (fault := _fault(row))]
        if self._team.total([len(faults)])[0]:
            raise DivergedError(*(faults[0] if faults else (max(rows), "loss in another process")))
        means = {name: sum(row[name] for row in rows.values()) / len(rows) for name in rows[max(rows)]}
        return means | {"speed/pairs_a_second": len(rows) * self._batch / (time.monotonic() - self._since)}
