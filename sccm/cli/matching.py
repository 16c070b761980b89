"""match, serve, reconstruct and locate."""

import json
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer import Argument, Option

from sccm.cli.options import (
    BackendName,
    Dinov2,
    FullSphere,
    IgnoreBelow,
    Model,
    PartialName,
    QualityName,
    Seed,
)

app = typer.Typer()


@app.command()
def match(
    a: Annotated[Path, Argument(help="An equirectangular panorama.")],
    b: Annotated[Path, Argument(help="The other one.")],
    out: Annotated[Path | None, Option("--out", "-o", help="Write the whole result as .npz.")] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the matches, the warp and the certainty (.jpg or .png).")
    ] = None,
    ply: Annotated[
        Path | None, Option(help="Triangulate the certain pixels into a coloured point cloud.")
    ] = None,
    mask_a: Annotated[Path | None, Option(help="Black means ignore.")] = None,
    mask_b: Path | None = None,
    num_matches: int = 2000,
    seed: Seed = 0,
    quality: QualityName = "standard",
    full_sphere: FullSphere = False,
    symmetric: Annotated[bool, Option("--symmetric", help="Also compute the warp from B to A.")] = False,
    as_json: Annotated[
        bool, Option("--json", help="Print the result, without the dense maps, as JSON.")
    ] = False,
    model: Model = None,
    backend: BackendName = "auto",
    partial: PartialName = None,
    ignore_below: IgnoreBelow = None,
    photo_a: Annotated[bool, Option("--photo-a", help="A is an ordinary photograph.")] = False,
    photo_b: Annotated[bool, Option("--photo-b", help="B is one.")] = False,
    fov_a: Annotated[
        float | None, Option(help="Degrees across photograph A's width. Default: estimated.")
    ] = None,
    fov_b: float | None = None,
) -> None:
    """Match one pair, without a server."""
    from sccm.matcher import Matcher
    from sccm.runtime import pipeline
    from sccm.runtime.reading.photograph import at_fov
    from sccm.runtime.timing import Stopwatch
    from sccm.runtime.writing import pointcloud, report

    reading = cast(Any, partial), ignore_below, photo_a, photo_b, fov_a, fov_b
    options = pipeline.Options(num_matches, seed, cast(Any, quality), True, full_sphere, symmetric, *reading)
    report.check_outputs(inputs=[a, b, mask_a, mask_b], out=out, plot=plot, ply=ply)
    with Matcher(model, backend) as matcher:
        views = matcher.pipeline.read_pair((a, b), (mask_a, mask_b), options)
        result = pipeline.match_views(*views, options, Stopwatch())
    print(json.dumps(result.sparse().to_json()) if as_json else report.describe(result))
    if out:
        result.save(out)
    first, second = (
        at_fov(view.panorama, fov) for view, fov in zip(views, (result.fov_a, result.fov_b), strict=True)
    )
    if plot:
        report.plot(first, second, result, plot)
    if ply:
        pointcloud.write_ply(ply, *pointcloud.two_view_cloud(first, result))


@app.command()
def serve(
    host: Annotated[str | None, Option(help="Default: 127.0.0.1.")] = None,
    port: Annotated[int | None, Option(help="Default: 8000.")] = None,
    model: Model = None,
    backend: BackendName = "auto",
    threads: Annotated[int | None, Option(help="Default: the cores that the container allows.")] = None,
    queue: Annotated[int | None, Option(help="Pairs that may wait. Default: 8, or two a worker.")] = None,
    dinov2: Dinov2 = None,
    workers: Annotated[int | None, Option(help="Pairs matched at once. Default: one a core.")] = None,
) -> None:
    """Answer POST /match, and run reconstruction jobs. Each flag is also a variable: SCCM_HOST, SCCM_PORT and so on."""
    from sccm import service
    from sccm.deployment import deploy
    from sccm.server import serving
    from sccm.server.settings import read_settings

    given = read_settings(
        host=host, port=port, model=model, backend=backend, threads=threads, queue=queue, workers=workers
    )
    serving.serve(
        given,
        lambda: service.load(
            given, lambda: deploy(given.model, given.backend, given.threads, given.precision)
        ),
    )


@app.command()
def reconstruct(
    folder: Annotated[Path, Argument(help="Panoramas, in sub-folders too, or a stitched MP4 or MOV video.")],
    out: Annotated[
        Path, Option("--out", "-o", help="Run again with the same folder to resume or to add images.")
    ],
    pairs: Annotated[
        str, Option(help="auto, all, sequential, gps, retrieval, or the path of a pair list.")
    ] = "auto",
    neighbours: Annotated[int, Option(min=1, help="Partners that each strategy picks for an image.")] = 4,
    masks: Annotated[
        Path | None, Option(help="A folder of masks, or one for all. Masks beside the pictures need no flag.")
    ] = None,
    keypoints: Annotated[int, Option(min=100, max=20_000, help="Keypoints an image.")] = 2000,
    mapping: Annotated[
        bool, Option("--map/--no-map", help="--no-map stops once the database is written.")
    ] = True,
    ray: Annotated[
        str | None, Option(help="Spread the pairs over the Ray cluster at this address, or 'local'.")
    ] = None,
    quality: QualityName = "standard",
    full_sphere: FullSphere = False,
    model: Model = None,
    backend: BackendName = "auto",
    partial: PartialName = None,
    ignore_below: IgnoreBelow = None,
    dense: Annotated[bool, Option("--dense", help="Also write depth maps and a dense cloud.")] = False,
    pinhole: Annotated[
        bool, Option("--pinhole", help="Also write perspective faces for splats and meshes.")
    ] = False,
    tour: Annotated[
        bool, Option("--tour", help="Also write a tour as a static page. It implies --dense and --plan.")
    ] = False,
    camera_height: Annotated[
        float | None, Option(help="The lens's metres over the floor, for scale.")
    ] = None,
    plan: Annotated[
        bool, Option("--plan", help="Also draw a floor plan of rooms and doors, and a mesh of it.")
    ] = False,
    links: Annotated[
        Path | None,
        Option(
            help="Which views are neighbours: our JSON, or a Pannellum, Marzipano, krpano or Photo Sphere Viewer tour."
        ),
    ] = None,
    gpx: Annotated[
        Path | None, Option(help="A GPS track. It gives positions by the pictures' times.")
    ] = None,
    gpx_offset: Annotated[
        str | None, Option(help="How far the camera's clock is ahead of the track: +02:00, or seconds.")
    ] = None,
    geotag: Annotated[
        bool,
        Option("--geotag", help="Also write copies of the pictures with corrected positions and headings."),
    ] = False,
) -> None:
    """Place a folder of panoramas: a COLMAP database and model, poses, a point cloud and a plan."""
    from sccm.reconstruction import reconstruct as run

    summary = run(
        folder,
        out,
        pairs=pairs,
        neighbours=neighbours,
        masks=masks,
        keypoints=keypoints,
        mapping=mapping,
        ray=ray,
        quality=cast(Any, quality),
        full_sphere=full_sphere,
        model=model,
        backend=backend,
        partial=cast(Any, partial),
        ignore_below=ignore_below,
        dense=dense,
        pinhole=pinhole,
        tour=tour,
        camera_height=camera_height,
        plan=plan,
        links=links,
        gpx=gpx,
        gpx_offset=gpx_offset,
        geotag=geotag,
    )
    print(summary.describe())
    if mapping and not summary.groups:
        raise typer.Exit(1)


@app.command()
def locate(
    out: Annotated[Path, Argument(help="The output folder of a finished reconstruction.")],
    pictures: Annotated[list[Path], Argument(help="New panoramas or ordinary photographs.")],
    fov: Annotated[
        float | None, Option(help="Degrees across the photographs' width. Default: estimated.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(help="A folder for pictures of each spot on the plan, with the old view beside the new."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the poses as JSON.")] = False,
    model: Model = None,
    backend: BackendName = "auto",
) -> None:
    """Find where new pictures were taken. Nothing in the reconstruction changes."""
    from sccm.base.errors import InputError
    from sccm.base.progress import printable, track
    from sccm.matcher import Matcher
    from sccm.project import open_project
    from sccm.runtime.reading.photograph import check_fov

    check_fov(fov, "--fov")
    project, found, errors = open_project(out), dict[str, Any](), dict[str, str]()
    with Matcher(model, backend, threads=1) as matcher:
        for picture in track(pictures, "Locating", len(pictures)):
            name = picture.name if [each.name for each in pictures].count(picture.name) == 1 else str(picture)
            drawn = plot and plot / f"{len(found) + 1}-{picture.stem[:100]}.jpg"
            try:
                location = project.locate(picture, fov=fov, matcher=matcher, plot=drawn)
            except InputError as error:
                if not str(error).startswith(f"{picture}: "):  # it is the result that is at fault
                    raise
                found[name], errors[name] = None, str(error).removeprefix(f"{picture}: ")
                typer.echo(printable(f"Error: {error}"), err=True)
                continue
            found[name] = location and location.stored()
            if not as_json:
                print(printable(f"{name}: {location.describe() if location else 'not found in this place'}"))
    if as_json:
        print(json.dumps({"pictures": found} | ({"errors": errors} if errors else {})))
    if errors:
        raise typer.Exit(1)
