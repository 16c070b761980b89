"""The training config: a YAML file, then `key=value` overrides."""

import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError

from sccm.base.errors import InputError
from sccm.base.files import read_text
from sccm.model.config import CompactConfig, LayoutConfig, MediumConfig, ModelConfig, PaperConfig, Section

BUNDLED = Path(__file__).parent / "configs"
Share = Annotated[float, Field(ge=0, le=1)]


class DataConfig(Section):
    folder: Path = Path("data/rendered")
    render_scenes: NonNegativeInt = 0  # render this many training scenes into `folder` first
    render_more: NonNegativeInt = 0  # and up to this many more while training runs
    render_kind: Literal["any", "home", "detailed_home"] = "any"
    render_rows: PositiveInt = 512
    overlap: tuple[Share, Share] = (0.2, 1.0)
    scene_balance: Share = 1.0  # a pair's weight is (pairs in its scene) to minus this
    workers: NonNegativeInt = 0  # threads that decode views ahead of their use
    cache_gb: NonNegativeFloat = 2  # of decoded views, on the training device


class AugmentConfig(Section):
    """Shares of the training pairs."""

    swap: bool = True  # either view of a pair may be A
    flip: Share = 0.5
    yaw: Share = 1.0
    striped: Share = 0.0  # fine repeated lines are painted onto the surfaces
    photometric: Share = 0.9
    operator: Share = 0.5
    accidents: Share = 1.0
    unrelated: Share = 0.05
    look_alike: Share = 0.0  # two views of one scene that see nothing in common
    same_place: Share = 0.03
    guided: Share = 0.45  # compact only: B turned into A's frame, with the epipole given
    zoomed: Share = 0.25  # compact only, of the guided pairs: both zoomed along the baseline as well
    planar: Share = 0.0  # compact only: the aligner starts from planes, not from the coarse warp
    misplaced: Share = 0.5  # compact only, of the planar starts: the planes are at the wrong depth
    extra_windows: NonNegativeInt = 0  # compact only: more windows of each pair for the aligner
    tilted: Share = 0.3  # compact only, of the other pairs
    max_tilt: NonNegativeFloat = 40
    layered: Share = 0.0  # it has no effect, but configs of earlier releases name it


class OptimiserConfig(Section):
    kind: Literal["muon", "adamw"] = "muon"
    rate: PositiveFloat = 2e-3
    fine_encoder_rate: PositiveFloat | None = None  # the paper preset's VGG
    reference_batch: PositiveInt | None = None  # if set, the rates are for this batch, and scale with it
    weight_decay: NonNegativeFloat = 0.03
    clip: PositiveFloat = 2.0
    warmup_steps: NonNegativeInt = 40
    decay: Literal["linear", "tenth"] = "linear"  # to zero at the end, or to a tenth at once
    decay_from: Share = 0.3

    def for_batch(self, batch: int) -> "OptimiserConfig":
        factor = batch / (self.reference_batch or batch)
        fine = self.fine_encoder_rate and self.fine_encoder_rate * factor
        return self.model_copy(update={"rate": self.rate * factor, "fine_encoder_rate": fine})


class TrainConfig(Section):
    """Of the settings that a config leaves out, `trainer.defaults` suits a few to the device."""

    out: Path = Path("runs/compact")
    model: ModelConfig = CompactConfig()
    init: str | None = None  # a checkpoint to start from, or "shipped"
    # Not for the paper preset: the other parts keep their weights. "all" is the matcher and the aligner,
    # and "bias" is the proposer's TPB alone.
    part: Literal["all", "matcher", "aligner", "layout", "proposer", "bias"] = "all"
    data: DataConfig = DataConfig()
    augment: AugmentConfig = AugmentConfig()
    optimiser: OptimiserConfig = OptimiserConfig()
    steps: PositiveInt | None = None  # training ends at whichever budget runs out first
    minutes: PositiveFloat | None = None
    batch: PositiveInt = 4  # pairs a step, over all processes
    micro_batch: PositiveInt | None = None  # pairs in memory at once; their gradients are added up
    seed: NonNegativeInt = 0
    device: Literal["auto", "cpu", "cuda"] = "auto"
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    compile: bool = False
    threads: PositiveInt | None = None
    validate_every: PositiveInt = 500
    validation_pairs: PositiveInt = 48
    best_by: Literal["pck0.35", "pck1", "pck3"] = "pck1"
    save_every: PositiveInt = 100


def _merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = {key for key in over if isinstance(over[key], dict) and isinstance(base.get(key), dict)}
    return base | over | {key: _merged(base[key], over[key]) for key in both}


class _Loader(yaml.SafeLoader):
    """Refuses a key given twice, of which YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if twice := {key for key in keys if keys.count(key) > 1}:
            raise yaml.YAMLError(f"{', '.join(sorted(twice))} is given twice")
        return super().construct_mapping(node, deep)


def _parse(text: str, source: object) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error


def _read(name: str, near: Path, seen: tuple[Path, ...] = ()) -> dict[str, Any]:
    path = next((path for path in (near / name, BUNDLED / f"{name}.yaml") if path.is_file()), None)
    if path is None:
        names = sorted(
            path.relative_to(BUNDLED).with_suffix("").as_posix() for path in BUNDLED.rglob("*.yaml")
        )
        raise InputError(f"There is no config {name}. Give a YAML file or one of: {', '.join(names)}.")
    if path.resolve() in seen:
        raise InputError(f"{path} extends itself. Remove one 'extends'.")
    content = _parse(read_text(path), path) or {}
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold 'key: value' lines.")
    if base := content.pop("extends", None):
        return _merged(_read(str(base), path.parent, (*seen, path.resolve())), content)
    return content


def flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _explain(error: ValidationError) -> str:
    known = [
        key
        for model in (MediumConfig(layout=LayoutConfig()), PaperConfig())
        for key, _ in flattened(TrainConfig(model=model).model_dump())
    ]
    lines = []
    for problem in error.errors():
        key = ".".join(str(part) for part in problem["loc"] if part not in ("compact", "medium", "paper"))
        if problem["type"] == "extra_forbidden":
            close = difflib.get_close_matches(key, known, 1)
            lines.append(f"{key} is not a setting" + (f" (did you mean {close[0]}?)" if close else ""))
        else:
            lines.append(f"{key}: {problem['msg']}")
    return "; ".join(lines)


def load_config(name: str = "compact", overrides: Iterable[str] = ()) -> TrainConfig:
    """`name` is a YAML file or a bundled config; overrides look like `optimiser.rate=1e-3`."""
    values = _read(name, Path())
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"The override '{override}' must look like key=value.")
        is_path = key in ("out", "data.folder", "model.dinov2", "model.proposer.dinov2") or (
            key == "init" and text != "null"
        )
        value: Any = text if is_path else _parse(text, override)
        for part in reversed(key.split(".")):
            value = {part: value}
        values = _merged(values, value)
    try:
        config = TrainConfig.model_validate(_merged({"model": {"preset": "compact"}}, values))
    except ValidationError as error:
        raise InputError(f"The config is not valid: {_explain(error)}.") from error
    if config.steps is None and config.minutes is None:
        raise InputError("The config sets no budget. Give steps=N or minutes=M.")
    return config
