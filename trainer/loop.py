"""The training loop."""

import contextlib
import dataclasses
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from sccm.base.errors import InputError, require
from sccm.base.progress import Bar, say
from sccm.model import checkpoint
from sccm.model.checkpoint import Checkpoint
from sccm.model.config import CompactConfig
from sccm.model.interface import Network
from sccm.model.presets import build
from sccm.model.shipped import checkpoint_path
from sccm.trainer import defaults
from sccm.trainer.batches import Batch, batches
from sccm.trainer.config import TrainConfig, flattened
from sccm.trainer.optimiser import Optimiser
from sccm.trainer.pairs import read_splits
from sccm.trainer.processes import Team, autocast_type, join_team, local_processes, own_cores, stop_requests
from sccm.trainer.readings import DivergedError as DivergedError
from sccm.trainer.readings import Readings
from sccm.trainer.scenes import PosedScene
from sccm.trainer.tasks import SINGLE_VIEW_PARTS, task_for
from sccm.trainer.view_store import ViewStore, views_in

LAST, BEST = "last.safetensors", "best.safetensors"
LOG_EVERY = 20
# Settings that a resumed run may change.
NOT_WEIGHTS = ("dinov2", "proposer.dinov2", "inference_displacement_gain")
ADDED_PARTS = (*SINGLE_VIEW_PARTS, "proposer")  # a run may start from a checkpoint that lacks them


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
        owner = prefix if (prefix := name.partition(".")[0]) in ("aligner", *ADDED_PARTS) else "matcher"
        parameter.requires_grad = part == owner or (part == "all" and owner not in ADDED_PARTS)
        parameter.requires_grad |= part == "bias" and name.startswith("proposer.coarse.tpb.")
    if not network.trained_parameters():
        can_have = part == "layout" and network.config.preset != "paper"
        remedy = "Set model.layout={}." if can_have else "Set part=all."
        raise InputError(f"This {network.config.preset} model has no {part}. {remedy}")


def _with_inherited_layout(config: TrainConfig) -> TrainConfig:
    """A run that says nothing of the layout keeps that of the checkpoint from which it starts."""
    last = config.out / LAST
    source = last if last.exists() else checkpoint_path(config.init) if config.init else None
    if source is None or not isinstance(config.model, CompactConfig) or config.model.layout:
        return config
    layout = getattr(Checkpoint.read(source).config, "layout", None)
    return config.model_copy(update={"model": config.model.model_copy(update={"layout": layout})})


def _with_taught_part(config: TrainConfig, scenes: list[PosedScene]) -> TrainConfig:
    """Tie points touch so few of the matcher's cells that they make it worse."""
    is_open = config.init and config.model.preset == "compact" and "part" not in config.model_fields_set
    if is_open and not any(view.depth for scene in scenes for view in scene.views):
        return config.model_copy(update={"part": "aligner"})
    return config


def _suited(config: TrainConfig, team: Team) -> TrainConfig:
    """With the device's defaults. A resumed run that names no batch keeps its own, on whatever device."""
    if (last := config.out / LAST).exists() and "batch" not in config.model_fields_set:
        batch = Checkpoint.read(last).notes.get("recipe", {}).get("batch", config.batch)
        config = config.model_copy(update={"batch": batch})
    if not (memory := int(team.total([defaults.gpu_memory(team.device)])[0]) // team.size):
        return defaults.for_cpu(config, defaults.host_memory() // local_processes(), team.size)
    if "compile" not in config.model_fields_set:
        torch._dynamo.config.suppress_errors = True  # what was not asked for must not stop the run
    return defaults.for_gpu(config, memory, own_cores(), team.size)


class Run:
    def __init__(self, config: TrainConfig, team: Team) -> None:
        if config.batch % team.size:
            raise InputError(
                f"batch={config.batch} cannot be shared by {team.size} processes. Set a multiple."
            )
        training, held_out = read_splits(config.data.folder)
        config = _with_taught_part(_with_inherited_layout(config), training)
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

        self.task = task_for(self.network, config, training, held_out)
        self._views = sum(len(scene.views) for scene in training)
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
            fresh = {name: value for name, value in state.items() if name.partition(".")[0] in ADDED_PARTS}
            dataclasses.replace(start, weights=fresh | start.weights).fill(self.network)

    def _say(self, message: str) -> None:
        if self.team.leads:
            say(message)

    def open_store(self) -> ViewStore:
        data, rows = self.config.data, self.pairs.rows
        capacity = views_in(data.cache_gb * defaults.GB, rows)
        capacity = capacity if data.render_more else min(capacity, self._views)
        return ViewStore(rows, max(capacity, 2 * self._at_once), self.team.device, data.workers)

    @property
    def _at_once(self) -> int:
        return min(self.config.micro_batch or self.config.batch, self.config.batch // self.team.size)

    def _passes(self, first_pair: int) -> list[range]:
        """The numbers of this process's pairs of one step, as many at a time as go through the network."""
        share = self.config.batch // self.team.size
        own = range(first_pair, first_pair + self.config.batch)[self.team.rank * share :][:share]
        return [own[start : start + self._at_once] for start in range(0, share, self._at_once)]

    def batches(self, store: ViewStore) -> Iterator[Batch]:
        """One for each pass, from here on."""
        starts = itertools.count(self.position.pairs, self.config.batch)
        return batches(self.pairs, (numbers for start in starts for numbers in self._passes(start)), store)

    def add_gradients(self, passes: list[range], supply: Iterator[Batch]) -> dict[str, Tensor]:
        """Of a batch from `supply` for each pass. Returns the losses."""
        parts, count = list[Tensor](), sum(map(len, passes))
        for numbers, batch in zip(passes, supply, strict=False):
            torch.manual_seed((self.config.seed * 1_000_003 + numbers.start) % sys.maxsize)
            with contextlib.ExitStack() as stack:
                if isinstance(self.objective, nn.parallel.DistributedDataParallel) and numbers != passes[-1]:
                    stack.enter_context(self.objective.no_sync())
                with (
                    torch.autocast(self.team.device.type, self.precision)
                    if self.precision
                    else contextlib.nullcontext()
                ):
                    terms = self.objective(batch)
                values = torch.stack(list(terms.values())) * (len(numbers) / count)
                (values.sum() * self.optimiser.loss_scale).backward()
            parts.append(values.detach())
        losses = torch.stack(parts).sum(0)
        return {"loss/all": losses.sum()} | {f"loss/{name}": losses[at] for at, name in enumerate(terms)}

    def step(self, supply: Iterator[Batch]) -> dict[str, Tensor]:
        """It never waits for the device, so what it returns is still there."""
        position, scale = self.position, self.optimiser.loss_scale
        rate = self.optimiser.schedule(position.step, position.progress(self.config))
        losses = self.add_gradients(self._passes(position.pairs), supply)
        state = {
            "gradient": self.optimiser.step(),
            "rate_share": torch.full_like(scale, rate),
            "loss_scale": scale,
        }
        position.step += 1
        position.pairs += self.config.batch
        return losses | {f"optimiser/{name}": value for name, value in state.items()}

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
        self._log({f"validation/{name}": value for name, value in scores.items()})
        for index, picture in enumerate(pictures):
            self.board.add_image(
                f"a_warped_b_certainty/{index}", picture, self.position.step, dataformats="HWC"
            )
        if improved:
            checkpoint.save(self.network, self.config.out / BEST, validation=scores, **self._notes())

    def _log(self, values: dict[str, float]) -> None:
        for name in values if self.team.leads else ():
            self.board.add_scalar(name, values[name], self.position.step)

    def train(self, new_scenes: Callable[[], list[PosedScene]] = list) -> bool:
        """`new_scenes` is asked now and then for scenes that have been rendered meanwhile."""
        config, position, note = self.config, self.position, ""
        if position.progress(config) == 1:
            self._say(
                f"{config.out} has used its budget. Raise steps or minutes, or set out= to a new folder."
            )
            return True
        self._say(f"Training part={config.part} on {self.team.device.type}, {config.batch} pairs a step")
        if not position.step:
            self._validate()
        begun = dataclasses.replace(position)
        bar = Bar("Training", 1, position.progress(config), quiet=not self.team.leads)
        with bar, stop_requests() as asked, contextlib.closing(self.open_store()) as store:
            supply, readings = self.batches(store), Readings(self.team, config.batch)
            clock, finished, stopping = time.monotonic(), False, 0.0
            while not (finished or stopping):
                readings.add(position.step + 1, self.step(supply))
                # Every process must reach the same decisions, so they share one clock and one stop.
                before, clock = clock, time.monotonic()
                stopping, seconds = self.team.total([asked.is_set(), (clock - before) * self.team.leads])
                position.seconds += seconds
                finished = position.progress(config) == 1
                validating = finished or position.step % config.validate_every == 0
                saving = validating or stopping or position.step % config.save_every == 0
                if saving or position.step % LOG_EVERY == 0 or position.step == begun.step + 1:
                    self._log(means := readings.means())
                    note = (
                        f", loss {means['loss/all']:.2f}, {means['speed/pairs_a_second']:.1f} pairs a second"
                    )
                    self.pairs.add(new_scenes())
                    paused = time.monotonic()
                    if validating:
                        self._validate()
                    if saving:
                        self._save()
                    clock += time.monotonic() - paused
                    readings.restart_clock()
                bar.update(position.progress(config), f"step {position.step}{note}")
        speed = f"{(position.pairs - begun.pairs) / (position.seconds - begun.seconds):.1f} pairs a second"
        if self.team.device.type == "cuda":
            speed += f", in at most {torch.cuda.max_memory_allocated() / defaults.GB:.1f} GB of the GPU"
        ending = f"The best weights are in {config.out / BEST}" if finished else "Saved. Run again to resume."
        self._say(f"Trained at {speed}. {ending}")
        return finished


def train(config: TrainConfig) -> bool:
    """Train or resume in `config.out`. False if a signal stopped it before its budget was used."""
    with join_team(config) as team, contextlib.ExitStack() as stack:
        config = _suited(config, team)
        data, recipe = config.data, None
        if data.render_scenes:
            from sccm.trainer.render.dataset import render_for_training

            recipe = render_for_training(
                data.folder, data.render_scenes, team.rank, team.size, data.render_kind, data.render_rows
            )
            team.total([0])  # wait for the others' shares
        if not recipe:
            config = config.model_copy(update={"data": data.model_copy(update={"render_more": 0})})
        run = Run(config, team)
        if run.board:
            stack.callback(run.board.close)
        if not (recipe and data.render_more):
            return run.train()
        from sccm.trainer.render.background import BackgroundRenderer

        indices = range(data.render_scenes + team.rank, data.render_scenes + data.render_more, team.size)
        renderer = BackgroundRenderer(recipe, data.folder, indices, max(1, own_cores() - 2))
        stack.callback(renderer.close)
        return run.train(renderer.finished)
