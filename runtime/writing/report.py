"""A result for people: in words, and as a picture."""

from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from sccm.base.errors import InputError
from sccm.base.files import atomic
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, resize, sample, to_uv
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.writing.result import MatchResult

ROWS, GAP, CAPTION = 400, 8, 36
DRAWN_MATCHES = 500
BACKGROUND, INK, WARNING_INK = (16, 19, 24), (232, 236, 241), (255, 196, 87)
_SUFFIXES = {"plot": (".jpg", ".jpeg", ".png", ".webp")}


def check_outputs(inputs: list[Path | None], **outputs: Path | None) -> None:
    """Before any work: refuse an output that cannot be written, or that would destroy another file given."""
    taken = {path.resolve() for path in inputs if path}
    for name, path in outputs.items():
        if path is None:
            continue
        if path.resolve() in taken or path.is_dir():
            raise InputError(f"--{name} {path} is a folder, an input or another output. Choose another name.")
        if name in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[name]:
            raise InputError(f"--{name} must end in one of {', '.join(_SUFFIXES[name])}.")
        taken.add(path.resolve())


def _angle(degrees: float, positive: str, negative: str) -> str:
    return f"{abs(degrees):.1f} deg {positive if degrees >= 0 else negative}"


def pose_in_words(result: MatchResult) -> str:
    if result.rotation is None:
        return "The two do not show the same place."
    forward = result.rotation[2]
    lean = np.degrees(np.arccos(np.clip(result.rotation[1, 1], -1, 1)))
    turn = f"is turned {_angle(to_uv(forward)[0] * 180, 'right', 'left')} and tilted {lean:.1f} deg"
    if result.translation is None:
        return f"B was taken from the same spot as A. It {turn}."
    u, v = to_uv(Pose(result.rotation, result.translation).centre)
    return f"B stands {_angle(u * 180, 'right', 'left')} of A's centre and {_angle(v * 90, 'down', 'up')}. It {turn}."


def describe(result: MatchResult) -> str:
    counts = f"{len(result.inliers)} matches, {int(result.inliers.sum())} inliers"
    lines = [f"{result.status}: score {result.score:.2f}, {counts}", pose_in_words(result)]
    if result.pose_confidence is not None:
        lines[0] += f", pose confidence {result.pose_confidence:.2f}"
    lines += [f"Warning: {words}" for words in result.warnings_in_words]
    for name, values in (("rotation", result.rotation), ("translation", result.translation)):
        if values is not None:
            lines.append(f"{name}: {(values.round(5) + 0.0).tolist()}")
    return "\n".join(lines)


def _with_matches(pixels: Array, rays: Array, result: MatchResult) -> Array:
    """Inliers take their colour from their bearing in A; the rest are crosses."""
    picture = resize(pixels, ROWS).copy()
    hues = ((to_uv(result.rays_a[:DRAWN_MATCHES])[:, 0] + 1) * 89.5).astype(np.uint8)
    places = ((to_uv(rays[:DRAWN_MATCHES]) + 1) * [ROWS, ROWS / 2]).astype(int).tolist()
    for place, hue, inlier in zip(places, hues, result.inliers, strict=False):
        if inlier:
            colour = cv2.cvtColor(np.array([[[hue, 200, 255]]], np.uint8), cv2.COLOR_HSV2RGB)[0, 0].tolist()
            cv2.circle(picture, place, 3, BACKGROUND, -1, cv2.LINE_AA)
            cv2.circle(picture, place, 2, colour, -1, cv2.LINE_AA)
        else:
            cv2.drawMarker(picture, place, (255, 60, 60), cv2.MARKER_TILTED_CROSS, 6)
    return picture


def plot(a: Panorama, b: Panorama, result: MatchResult, path: Path) -> None:
    if result.warp is None or result.certainty is None:
        raise InputError("A plot needs the dense warp. Match with dense=True.")
    warped = sample(b.pixels, result.warp) * (0.15 + 0.85 * result.certainty[..., None])
    certainty = cv2.applyColorMap((result.certainty * 255).astype(np.uint8), cv2.COLORMAP_VIRIDIS)[..., ::-1]
    panels = {
        "A": _with_matches(a.pixels, result.rays_a, result),
        "B": _with_matches(b.pixels, result.rays_b, result),
        "B warped onto A": resize(warped.astype(np.uint8), ROWS),
        "Certainty": resize(np.ascontiguousarray(certainty), ROWS),
    }
    sheet = Image.new(
        "RGB", (4 * ROWS + 3 * GAP, 2 * ROWS + 3 * GAP + CAPTION * (1 + len(result.warnings))), BACKGROUND
    )
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for index, (title, panel) in enumerate(panels.items()):
        x, y = GAP + index % 2 * (2 * ROWS + GAP), GAP + index // 2 * (ROWS + GAP)
        sheet.paste(Image.fromarray(panel), (x, y))
        draw.text((x + 10, y + 8), title, INK, font, stroke_width=3, stroke_fill=BACKGROUND)
    draw.text((GAP, 2 * ROWS + 3 * GAP), ".  ".join(describe(result).split("\n")[:2]), INK, font)
    for line, words in enumerate(result.warnings_in_words, 1):
        draw.text((GAP, 2 * ROWS + 3 * GAP + line * CAPTION), words, WARNING_INK, font)
    with atomic(path) as scratch:
        sheet.save(scratch, quality=90)
