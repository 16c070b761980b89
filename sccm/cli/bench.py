"""bench speed, passes, priors, flops, placing, homes, load, workers, gpu, jobs and paper."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from sccm.base.tables import markdown
from sccm.cli.options import Model, QualityName

app = typer.Typer(no_args_is_help=True, help="Measure speed, memory and behaviour under load.")
Repeats = Annotated[int, Option(min=1)]


@app.command()
def speed(model: Model = None, repeats: Repeats = 9) -> None:
    """Time by stage and peak memory of each backend, beside eager PyTorch and XFeat + LighterGlue."""
    from sccm.benchmarks.speed import measure_all

    print(markdown("Milliseconds", measure_all(model, repeats)))


@app.command()
def passes(
    folders: Annotated[list[Path], Argument(help="Folders of rendered scenes, one for each kind.")],
    pairs: Annotated[int, Option(min=2, help="Pairs to score in each folder.")] = 16,
    model: Model = None,
) -> None:
    """Score the pipeline with each of its passes off."""
    from sccm.benchmarks.passes import measure
    from sccm.models import open_model

    print(markdown("Passes", measure(open_model(model, threads=1)[1], folders, pairs)))


@app.command()
def priors(repeats: Repeats = 25) -> None:
    """The cost of no priors, uncached TPB and baked TPB."""
    from sccm.benchmarks.priors import measure

    print(markdown("Priors", measure(repeats)))


@app.command()
def flops(overrides: Annotated[list[str] | None, Argument(help="Settings, as key=value.")] = None) -> None:
    """Trained parameters and FLOPs of the paper preset, with and without its priors."""
    from sccm.benchmarks.flops import measure

    print(markdown("One pair", measure(overrides or ())))


@app.command()
def placing(
    folder: Annotated[Path, Argument(help="A folder of rendered scenes, or one of them.")],
    out: Annotated[Path, Option("--out", "-o", help="For the reconstructions. Run again to resume.")],
    dense: Annotated[
        bool, Option("--dense", help="Also score depth, and scale by the camera's height.")
    ] = False,
    gps: Annotated[
        bool, Option("--gps", help="Give each view a noisy GPS fix, and score the places on the map.")
    ] = False,
) -> None:
    """Reconstruct posed scenes, and score the views' places."""
    from sccm.benchmarks.placing import measure

    print(markdown("Scene", measure(folder, out, dense, gps)))


@app.command()
def homes(
    folder: Annotated[Path, Argument(help="A folder of rendered homes, or one of them.")],
    out: Annotated[Path, Option("--out", "-o", help="For the reconstructions. Run again to resume.")],
    dense: Annotated[bool, Option("--dense", help="Also score the filled depth.")] = False,
    model: Model = None,
) -> None:
    """Reconstruct rendered homes, and score their joins, rooms, doors and windows."""
    from sccm.benchmarks.homes import measure

    print(markdown("Homes", measure(folder, out, dense, model)))


@app.command()
def load(
    requests: Annotated[int, Option(min=10, max=100_000)] = 1000,
    clients: Annotated[int, Option(min=1, max=256)] = 16,
    quality: QualityName = "standard",
    kill_every: Annotated[int, Option(min=0, help="Kill a worker after each so many requests.")] = 0,
) -> None:
    """Start a server on loopback and crowd it. Fails on any wrong answer."""
    from sccm.benchmarks.load import measure

    result = measure(requests, clients, quality, kill_every)
    print(json.dumps(result))
    if any(outcome.startswith("wrong") for outcome in result["outcomes"]):
        raise typer.Exit(1)


@app.command()
def workers(
    counts: Annotated[list[int], Argument(min=1, help="The numbers of workers to try.")],
    seconds: Annotated[float, Option(min=1)] = 15,
) -> None:
    """Pairs a second in front of a stand-in for a GPU, which replays recorded outputs."""
    from sccm.benchmarks.replay import measure

    print(markdown("Workers", measure(counts, seconds)))


@app.command()
def gpu(
    out: Annotated[Path, Option("--out", "-o", help="The report.")] = Path("gpu-check.md"),
    on_cpu: Annotated[bool, Option("--on-cpu", help="Rehearse it without a GPU.")] = False,
) -> None:
    """Check and time each GPU backend, the server and the trainer, within five minutes."""
    from sccm.base.files import write_bytes
    from sccm.benchmarks.gpu_check import check

    report, has_passed = check(on_cpu)
    write_bytes(out, report.encode())
    print(report)
    if not has_passed:
        raise typer.Exit(1)


@app.command()
def jobs(
    data: Annotated[Path, Argument(help="An empty folder for the jobs.")],
    count: Annotated[int, Option(min=10, max=500)] = 20,
    fill: Annotated[bool, Option("--fill", help="Fill that folder's volume for a while.")] = False,
) -> None:
    """Run jobs beside /match, cancel some, and kill the server. Fails on a 500 or a lost job."""
    from sccm.benchmarks.jobs import measure

    print(json.dumps(result := measure(data, count, fill)))
    if set(result["states"]) - {"done", "cancelled"} or any(
        code.endswith("500") for code in result["answers"]
    ):
        raise typer.Exit(1)


@app.command()
def paper(
    overrides: Annotated[list[str] | None, Argument(help="Training settings, as key=value.")] = None,
) -> None:
    """Train one step of the paper preset, export it, build its engines, and serve a pair."""
    from sccm.benchmarks.paper import measure

    with tempfile.TemporaryDirectory() as folder:
        print(markdown("Paper preset", measure(Path(folder), overrides or ())))
