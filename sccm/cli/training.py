"""train, average, calibrate, evaluate and its comparisons, and import."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import typer
from typer import Argument, Option

from sccm.base.errors import InputError
from sccm.base.progress import say
from sccm.cli.options import BackendName, Dinov2, Model

app = typer.Typer()
STOPPED = 130


@app.command()
def train(
    overrides: Annotated[
        list[str] | None, Argument(help="Settings such as minutes=30 data.folder=my/scenes.")
    ] = None,
    config: Annotated[
        str, Option("--config", "-c", help="A YAML file, or a bundled config's name.")
    ] = "compact",
) -> None:
    """Train, or resume the run in the config's `out` folder."""
    from sccm.trainer.config import load_config

    chosen = load_config(config, overrides or ())
    from sccm.trainer.loop import train as run

    if not run(chosen):
        raise typer.Exit(STOPPED)


@app.command()
def average(
    sources: Annotated[list[str], Argument(help="Checkpoints, or 'shipped'. Repeat one to weight it.")],
    out: Annotated[Path, Option("--out", "-o", help="The .safetensors checkpoint to write.")],
    aligner: Annotated[
        list[str] | None, Option(help="Take the aligner from these instead; repeatable.")
    ] = None,
) -> None:
    """Average the weights of runs that began from the same checkpoint."""
    from sccm.trainer.averaging import average as mean_of

    mean_of(sources, aligner or ()).write(out)


@app.command()
def calibrate(
    folders: Annotated[list[Path], Argument(help="Folders of scenes that the model was not trained on.")],
    out: Annotated[Path | None, Option("--out", "-o", help="A .json to write the result to.")] = None,
    pairs: Annotated[
        list[int] | None,
        Option(min=2, help="Pairs to match in each folder (400); repeat it to give each its own."),
    ] = None,
    model: Model = None,
    backend: BackendName = "auto",
    part: Annotated[
        Literal["search", "steps", "poses", "upright", "photographs", "proposals"],
        Option(
            help="The first search's poses, wide-baseline steps, the poses that those give, "
            "which way is up, the poses of ordinary photographs, or those of a medium model."
        ),
    ] = "search",
    into: Annotated[Path | None, Option(help="The checkpoint to fit to, and to store the result in.")] = None,
) -> None:
    """Fit pose_confidence to a model."""
    from sccm.model.checkpoint import Checkpoint
    from sccm.models import open_for_evaluation
    from sccm.trainer import calibration, photograph_calibration, proposal_calibration, step_calibration

    if not (into or out):
        raise InputError("Give the checkpoint as --into, or a .json as --out.")
    checkpoint = Checkpoint.read(into) if into else None
    running, counts = open_for_evaluation(model or into, backend), pairs or [400]
    fits = {
        "search": lambda: calibration.calibrate(running, folders, counts),
        "steps": lambda: step_calibration.calibrate_steps(running, folders),
        "poses": lambda: step_calibration.calibrate_poses(running, folders, counts),
        "upright": lambda: step_calibration.calibrate_upright(running, folders, sum(counts)),
        "photographs": lambda: photograph_calibration.calibrate_photographs(running, folders, sum(counts)),
        "proposals": lambda: proposal_calibration.calibrate_proposals(running, folders, counts),
    }
    fitted = fits[part]()
    if out:
        fitted.write(out)
    if into and checkpoint:
        dataclasses.replace(checkpoint, fitted=checkpoint.fitted | {part: fitted.to_json()}).write(into)


@app.command()
def evaluate(
    folder: Annotated[Path, Argument(help="A folder of scenes.")],
    out: Annotated[Path | None, Option("--out", "-o", help="A folder for report.json and the plots.")] = None,
    model: Model = None,
    backend: Annotated[str, Option(help="As for serve, or torch to run a checkpoint unexported.")] = "auto",
    quality: Annotated[
        str, Option(help="standard, fast, or plain: one pass and no search, as in the paper.")
    ] = "standard",
    pairs: Annotated[int | None, Option(min=1, help="Score a seeded sample of this many pairs.")] = None,
    overlap: Annotated[tuple[float, float], Option(help="The range of overlap of the pairs.")] = (0.3, 0.8),
    tilt: Annotated[
        list[float] | None, Option(help="Also score with both pitched by these degrees; repeatable.")
    ] = None,
    unrelated: Annotated[int, Option(min=0, help="Also try this many pairs of different scenes.")] = 0,
    stages: Annotated[
        bool, Option("--stages", help="Also score each refinement stage (checkpoints only).")
    ] = False,
    input_rows: Annotated[
        int | None, Option(min=32, help="First reduce the pictures to this height.")
    ] = None,
    score_rows: Annotated[int | None, Option(min=32, help="Score on a grid of this height.")] = None,
    unit_lac: Annotated[
        bool, Option("--unit-lac", help="Set both LAC strengths to 1 (checkpoints only).")
    ] = False,
    displacement_gain: Annotated[
        float | None, Option(min=0.01, help="In place of a paper checkpoint's own.")
    ] = None,
    dinov2: Dinov2 = None,
) -> None:
    """Score a model on posed panoramas, by their depth or their tie points."""
    from sccm.models import for_one_pass, open_for_evaluation, served
    from sccm.trainer.evaluation import report, run

    protocol = run.Protocol(
        cast(Any, quality), pairs, overlap, tuple(tilt or ()), unrelated, stages, input_rows, score_rows
    )
    graphs = for_one_pass if quality == "plain" else served
    running = open_for_evaluation(model, "torch" if stages else backend, unit_lac, displacement_gain, graphs)
    results = run.evaluate(running, folder, protocol)
    print(report.table(results))
    if out:
        report.write(results, out)


@app.command()
def compare(
    baseline: Annotated[Path, Argument(help="A folder that 'sccm evaluate -o' wrote.")],
    other: Annotated[Path, Argument(help="Another, of the same pairs.")],
    out: Annotated[Path | None, Option("--out", "-o", help="Write the comparison as JSON.")] = None,
    resamples: Annotated[int, Option(min=100)] = 10_000,
) -> None:
    """The paired bootstrap between two evaluations."""
    from sccm.base.files import write_json
    from sccm.trainer.evaluation import bootstrap, report

    first = report.read(baseline)
    comparison = bootstrap.compare(first, report.read(other), resamples)
    print(bootstrap.table(comparison))
    if warning := bootstrap.warning(first):
        say(warning)
    if out:
        write_json(out, comparison)


@app.command()
def interaction(
    runs: Annotated[
        tuple[Path, Path, Path, Path], Argument(help="Evaluations with neither, one, the other, both.")
    ],
    resamples: Annotated[int, Option(min=100)] = 10_000,
) -> None:
    """What two changes give together beyond their sum, with its bootstrap interval."""
    from sccm.trainer.evaluation import bootstrap, report

    reports = [report.read(run) for run in runs]
    print(bootstrap.table(bootstrap.interaction(reports, resamples)))
    if warning := bootstrap.warning(reports[0]):
        say(warning)


@app.command()
def common(runs: Annotated[list[Path], Argument(help="Evaluations of the same pairs.")]) -> None:
    """Pose and reconstruction on the pairs for which every run has enough certain matches."""
    from sccm.trainer.evaluation import report

    print(report.common_table({str(run): report.read(run) for run in runs}))


@app.command("import")
def import_released(
    source: Annotated[Path, Argument(help="The authors' sccm.pth.")],
    out: Annotated[Path, Option("--out", "-o", help="The .safetensors checkpoint to write.")],
    dinov2: Annotated[
        str, Option(help="DINOv2-Large: a hub name or a local folder.")
    ] = "facebook/dinov2-large",
    check: Annotated[
        bool, Option("--check", help="Then match the sample pair, and fail if its pose is wrong.")
    ] = False,
) -> None:
    """Convert the paper's released weights."""
    from sccm.model.config import PaperConfig
    from sccm.model.paper.released import import_checkpoint

    print(import_checkpoint(source, out, PaperConfig(dinov2=dinov2)))
    if check:
        from sccm.models import open_for_evaluation
        from sccm.trainer.evaluation.run import check_on_sample

        print(check_on_sample(open_for_evaluation(out, "torch")))
