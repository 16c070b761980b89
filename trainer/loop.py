"""The training loop."""

import contextlib
import dataclasses
import itertools
import math
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from sccm.base.errors import InputError, SccmError, require
from sccm.base.progress import Bar, say
from sccm.model import checkpoint
from sccm.model.checkpoint import Checkpoint
from sccm.model.config import CompactConfig
from sccm.model.interface import Network
from sccm.model.presets import build
from sccm.model.shipped import checkpoint_path
from sccm.trainer.config import TrainConfig, flattened
from sccm.trainer.objectives.base import Batch
from sccm.trainer.optimiser import Optimiser
from sccm.trainer.pairs import read_splits
from sccm.trainer.processes import Team, autocast_type, join_team, stop_requests
from sccm.trainer.tasks import SINGLE_VIEW_PARTS, task_for

LAST, BEST = "last.safetensors", "best.safetensors"
LOG_EVERY = 20
NOT_WEIGHTS = ("dinov2", "inference_displacement_gain")  # settings that a resumed run may change


class DivergedError(SccmError):
    def __init__(self, step: int, what: str) -> None:
        super().__init__(
            f"Step {step} has a non-finite {what}. No checkpoint was overwritten. "
            "Lower optimiser.rate or set precision=fp32, and run again."
        )


@dataclasses.dataclass
class Position:
    """How far a run has come. It is saved with the last checkpoint."""

    step: int = 0
    pairs: int = 0
    seconds: float = 0.0
    best: float = -1.0

    def progress(self, config: TrainConfig) -> float:
        by_steps = self.step / config.steps if config.steps else 0
        return min(1.0, max(by_steps, self.seconds / 60 / config.minutes if config.minutes else 0))


def _freeze_all_but(network: Network, part: str) -> None:
    for name, parameter in network.trained_parameters().items():
        owner = prefix if (prefix := name.partition(".")[0]) in ("aligner", *SINGLE_VIEW_PARTS) else "matcher"
        parameter.requires_grad = part == owner or (part == "all" and owner not in SINGLE_VIEW_PARTS)
    if not network.trained_parameters():
        remedy = "Set model.layout={}." if network.config.preset == "compact" else "Set part=all."
        raise InputError(f"This {network.config.preset} model has no {part}. {remedy}")


def _with_inherited_layout(config: TrainConfig) -> TrainConfig:
    """A run that says nothing of the layout keeps that of the checkpoint from which it starts."""
    last = config.out / LAST
    source = last if last.exists() else checkpoint_path(config.init) if config.init else None
    if source is None or not isinstance(config.model, CompactConfig) or config.model.layout:
        return config
    layout = getattr(Checkpoint.read(source).config, "layout", None)
    return config.model_copy(update={"model": config.model.model_copy(update={"layout": layout})})


class Run:
    def __init__(self, config: TrainConfig, team: Team) -> None:
        if config.batch % team.size:
            raise InputError(
                f"batch={config.batch} cannot be shared by {team.size} processes. Set a multiple."
            )
        config = _with_inherited_layout(config)
        self.config, self.team, self.position = config, team, Position()
        torch.manual_seed(config.seed)
        self.network = build(config.model).to(team.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        _freeze_all_but(self.network, config.part)
        self.precision = autocast_type(config, team.device)
        self.optimiser = Optimiser(
            self.network.trained_parameters(),
            config.optimiser.for_batch(config.batch),
            self.precision == torch.float16,
        )
        self._restore()

        self.task = task_for(self.network, config, *read_splits(config.data.folder))
        objective, self.pairs = self.task.objective.to(team.device), self.task.examples
        if config.compile:
            objective.compile()
        self.objective: nn.Module = objective
        if team.size > 1:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its new name is too new
                self.objective = nn.parallel.DistributedDataParallel(objective, broadcast_buffers=False)
        self.board: Any = (
            require("torch.utils.tensorboard", "train").SummaryWriter(config.out) if team.leads else None
        )

    def _restore(self) -> None:
        last = self.config.out / LAST
        if last.exists():
            saved = Checkpoint.read(last)
            before, now = (dict(flattened(model.model_dump())) for model in (saved.config, self.config.model))
            if changed := [
                key for key in before | now if before.get(key) != now.get(key) and key not in NOT_WEIGHTS
            ]:
                raise InputError(
                    f"{last} is of another model ({', '.join(changed[:4])}). Set out= to a new folder."
                )
            if not saved.training:
                raise InputError(
                    f"{last} holds no training state. Give it as init= and set out= to a new folder."
                )
            saved.fill(self.network)
            if (part := saved.notes.get("recipe", {}).get("part", "all")) != self.config.part:
                raise InputError(f"{last} was trained with part={part}. Set that, or out= to a new folder.")
            self.optimiser.restore(saved.training)
            self.position = Position(**saved.notes["position"])
            self._say(f"Resuming {last} at step {self.position.step}")
        elif self.config.init:
            start = Checkpoint.read(checkpoint_path(self.config.init))
            state = self.network.trained_state()
            fresh = {
                name: value for name, value in state.items() if name.partition(".")[0] in SINGLE_VIEW_PARTS
            }
            dataclasses.replace(start, weights=fresh | start.weights).fill(self.network)

    def _say(self, message: str) -> None:
        if self.team.leads:
            say(message)

    def _batches(self) -> Iterator[Batch]:
        config, team = self.config, self.team
        starts = itertools.count(self.position.pairs, config.batch)
        numbers: Any = (range(start + team.rank, start + config.batch, team.size) for start in starts)
        for batch in DataLoader(self.pairs, batch_sampler=numbers, num_workers=config.data.workers):
            yield {name: values.to(team.device) for name, values in batch.items()}

    def _backward(self, batch: Batch, share: float) -> dict[str, float]:
        with torch.autocast(self.team.device.type, self.precision, enabled=self.precision is not None):
            terms = self.objective(batch)
        loss = torch.stack(list(terms.values())).sum()
        if not math.isfinite(self.team.total([loss.item()])[0]):  # before backward, which can crash on NaN
            broken = [f" in {name}" for name, value in terms.items() if not value.isfinite()]
            raise DivergedError(self.position.step + 1, "loss" + "".join(broken[:1]))
        (loss * (share * self.optimiser.loss_scale)).backward()
        return {f"loss/{name}": share * value.item() for name, value in {"all": loss, **terms}.items()}

    def accumulate(self, batch: Batch) -> dict[str, float]:
        """Adds up the gradients of this process's pairs, a few at a time. Returns the losses."""
        count, losses = len(next(iter(batch.values()))), defaultdict[str, float](float)
        size = self.config.micro_batch or count
        for start in range(0, count, size):
            number = self.position.pairs + self.team.rank + start * self.team.size
            torch.manual_seed((self.config.seed * 1_000_003 + number) % sys.maxsize)
            part = {name: values[start : start + size] for name, values in batch.items()}
            with contextlib.ExitStack() as stack:
                if isinstance(self.objective, nn.parallel.DistributedDataParallel) and start + size < count:
                    stack.enter_context(self.objective.no_sync())
                for name, value in self._backward(part, min(size, count - start) / count).items():
                    losses[name] += value
        return dict(losses)

    def _step(self, batch: Batch) -> dict[str, float]:
        position, scale = self.position, self.optimiser.loss_scale
        rate = self.optimiser.schedule(position.step, position.progress(self.config))
        losses = self.accumulate(batch)
        gradient = self.optimiser.step()
        if not math.isfinite(gradient) and scale == 1:  # a scaled fp16 step may overflow, and is skipped
            raise DivergedError(position.step + 1, "gradient")
        position.step += 1
        position.pairs += self.config.batch
        return losses | {"optimiser/gradient": gradient, "optimiser/rate_share": rate}

    def _notes(self) -> dict[str, Any]:
        recipe = self.config.model_dump(mode="json", exclude={"model", "out", "init"})
        del recipe["data"]["folder"]  # checkpoints get shared, and paths are private
        return {"position": dataclasses.asdict(self.position), "recipe": recipe}

    def _save(self) -> None:
        if self.team.leads:
            weights, state = self.network.trained_state(), self.optimiser.state()
            Checkpoint(self.network.config, weights, self._notes(), state).write(self.config.out / LAST)

    def _validate(self) -> None:
        self.network.eval()
        with torch.compiler.set_stance("force_eager"):
            counts, pictures = self.task.validate(slice(self.team.rank, None, self.team.size), self.precision)
        self.network.train()
        *hits, cells = self.team.total(counts.tolist())
        scores = {name: hit / max(cells, 1) for name, hit in zip(self.task.score_names, hits, strict=True)}
        improved = scores[self.task.best_by] > self.position.best
        self.position.best = max(self.position.best, scores[self.task.best_by])
        if not self.team.leads:
            return
        say(
            f"Step {self.position.step}: "
            + ", ".join(f"{name} {value:.3f}" for name, value in scores.items())
        )
        self._log([{f"validation/{name}": value for name, value in scores.items()}])
        for index, picture in enumerate(pictures):
            self.board.add_image(
                f"a_warped_b_certainty/{index}", picture, self.position.step, dataformats="HWC"
            )
        if improved:
            checkpoint.save(self.network, self.config.out / BEST, validation=scores, **self._notes())

    def _log(self, rows: list[dict[str, float]]) -> None:
        for name in rows[0] if self.team.leads else ():
            self.board.add_scalar(name, sum(row[name] for row in rows) / len(rows), self.position.step)

    def train(self) -> bool:
        config, position, recent = self.config, self.position, []
        if position.progress(config) == 1:
            self._say(
                f"{config.out} has used its budget. Raise steps or minutes, or set out= to a new folder."
            )
            return True
        bar = Bar("Training", 1, position.progress(config), quiet=not self.team.leads)
        with bar, stop_requests() as asked:
            clock = time.monotonic()
            for batch in self._batches():
                recent.append(self._step(batch))
                # Every process must reach the same decisions, so they share one clock and one stop.
                stopping, seconds = self.team.total(
                    [asked.is_set(), (time.monotonic() - clock) * self.team.leads]
                )
                position.seconds += seconds
                finished = position.progress(config) == 1
                loss = sum(row["loss/all"] for row in recent) / len(recent)
                bar.update(position.progress(config), f"step {position.step}, loss {loss:.2f}")
                if position.step % LOG_EVERY == 0 or finished:
                    self._log(recent)
                    recent.clear()
                validating = finished or position.step % config.validate_every == 0
                if validating:
                    self._validate()
                if validating or stopping or position.step % config.save_every == 0:
                    self._save()
                if finished or stopping:
                    break
                clock = time.monotonic()
        self._say(
            f"The best weights are in {config.out / BEST}" if finished else "Saved. Run again to resume."
        )
        return finished


def train(config: TrainConfig) -> bool:
    """Train or resume in `config.out`. False if a signal stopped it before its budget was used."""
    with join_team(config) as team:
        if config.data.render_scenes:
            from sccm.trainer.render.dataset import render_for_training

            data = config.data
            render_for_training(
                data.folder, data.render_scenes, team.rank, team.size, data.render_kind, data.render_rows
            )
            team.total([0])  # wait for the others' shares
        run = Run(config, team)
        try:
            return run.train()
        finally:
            if run.board:
                run.board.close()
