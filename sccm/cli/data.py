"""data assets, data render, data import."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from sccm.base.errors import InputError
from sccm.base.progress import printable
from sccm.cli.options import Seed

app = typer.Typer(no_args_is_help=True, help="Make datasets for training and evaluation.")


@app.command()
def assets() -> None:
    """Gather furniture, textures and skies for the renderer (needs apt-get and npm; 650 MB of downloads)."""
    from sccm.trainer.render.assets import default_folder, gather

    gather(default_folder())
    print(f"The assets are in {default_folder()}")


@app.command()
def render(
    out: Annotated[Path, Argument(help="The dataset's folder. Scenes already there are kept.")],
    scenes: Annotated[int, Option(min=1)] = 100,
    split: Annotated[str, Option(help="train, val or test; they share no scene.")] = "train",
    views: Annotated[
        int, Option(min=2, max=1000, help="Panoramas a scene. A home gets one or two a room.")
    ] = 6,
    rows: Annotated[int, Option(min=32, max=2048, help="A panorama's height in pixels.")] = 512,
    seed: Seed = 0,
    walk: Annotated[
        bool, Option("--walk", help="Views in order, along a street or through a building.")
    ] = False,
    procedural: Annotated[bool, Option("--procedural", help="Use no gathered assets.")] = False,
    workers: Annotated[int | None, Option(min=1, help="Default: one a core.")] = None,
    wide: Annotated[bool, Option("--wide", help="Views about twice as far apart.")] = False,
    kind: Annotated[
        str,
        Option(
            help="any; close; bays, corridor, tour, or buildings for those three; drive; home; detailed_home."
        ),
    ] = "any",
) -> None:
    """Render scenes with exact depth and poses."""
    from sccm.base.machine import usable_cores
    from sccm.trainer.render.dataset import Recipe, gathered_assets, render_split

    recipe = Recipe(seed, rows, views, None if procedural else gathered_assets(), walk, wide, kind)
    render_split(recipe, out, split, range(scenes), workers or usable_cores())
    print(f"The scenes are in {out / split}")


@app.command("import")
def import_dataset(
    kind: Annotated[str, Argument(help="project, colmap, matterport3d, stanford2d3d or holo360d.")],
    source: Annotated[
        Path, Argument(help="The result of 'sccm reconstruct', a COLMAP model, or the dataset as unpacked.")
    ],
    out: Annotated[Path, Option("--out", "-o", help="Run again with the same folder to resume, or to add.")],
    splits: Annotated[
        Path | None, Option(help="A public dataset's scenes_train.txt, scenes_val.txt, scenes_test.txt.")
    ] = None,
    rows: Annotated[int, Option(min=32, help="Larger panoramas are reduced to this height.")] = 512,
    images: Annotated[Path | None, Option(help="The pictures of a project or a COLMAP model.")] = None,
    masks: Annotated[Path | None, Option(help="Their masks, as for reconstruct.")] = None,
    depth: Annotated[Path | None, Option(help="A COLMAP model's depth maps, named as its pictures.")] = None,
    split: Annotated[
        str | None,
        Option(help="Put all of it into train, val or test. Default: train, and a little into val."),
    ] = None,
) -> None:
    """Convert a reconstruction or a public dataset to scenes for training and evaluation."""
    own = {"--images": images, "--masks": masks, "--split": split}
    unused = {"project": {"--splits": splits, "--depth": depth}, "colmap": {"--splits": splits}}
    if given := [flag for flag, value in unused.get(kind, own | {"--depth": depth}).items() if value]:
        raise InputError(f"{given[0]} does not apply to {kind}. Leave it out.")
    if kind not in unused:
        from sccm.trainer.importers.converting import import_dataset as run

        outcome = run(kind, source, out, splits, rows)
    elif images is None:
        raise InputError("Give the folder of the pictures as --images.")
    else:
        from sccm.project import open_project
        from sccm.trainer.importers.reconstructions import Options, import_colmap, import_project

        options = Options(images, out, masks, split, rows)
        outcome = (
            import_colmap(source, options, depth)
            if kind == "colmap"
            else import_project(open_project(source), options)
        )
    print(printable(outcome.describe()))
    if outcome.refused:
        raise typer.Exit(1)
