"""A drawing as plain shapes, and as SVG and pixels. Places are complex: right, plus i times down, in millimetres."""

import base64
import contextlib
import functools
import importlib.resources
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Literal
from xml.sax.saxutils import escape

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from sccm.geometry.sphere import Array

FONTS = (
    "Arial Unicode.ttf",
    "DejaVuSans.ttf",
    "NotoSans-Regular.ttf",
    "LiberationSans-Regular.ttf",
    "arial.ttf",
)
PIXELS_A_MM, OVERSAMPLING = 6, 2
DASH = 1.2
TEXT_SHARE = 0.92  # of its size, at which text is set in `font_of`, since that runs wider than the SVG's


@dataclass(frozen=True)
class Path:
    points: Array
    fill: str | None = None
    stroke: str | None = None
    width: float = 0.2
    dashed: bool = False


@dataclass(frozen=True)
class Text:
    at: complex  # on its baseline
    text: str
    size: float
    colour: str
    anchor: Literal["start", "middle", "end"] = "middle"
    upward: bool = False


@dataclass(frozen=True)
class Picture:
    at: complex
    size: complex
    image: Image.Image


Shape = Path | Text | Picture


@dataclass
class Drawing:
    size: complex
    shapes: list[Shape] = field(default_factory=list)


@functools.cache
def font_of(size: int) -> ImageFont.FreeTypeFont:
    """One of the system's if possible. ReportLab's has only the letters of western Europe."""
    for name in FONTS:
        with contextlib.suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.truetype(str(importlib.resources.files("reportlab") / "fonts/Vera.ttf"), size)


def plain(text: str) -> str:
    """Without the characters that XML and DXF cannot hold, or that would end a line."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def text_width(text: str, size: float) -> float:
    """At least that of any format. Eastern letters are square, though the font at hand may lack them."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return size * (font_of(100).getlength(plain(text)) / 100 + 0.4 * wide)


def _element(shape: Shape) -> str:
    if isinstance(shape, Path):
        points = " ".join(f"{point.real:.2f},{point.imag:.2f}" for point in shape.points)
        stroke = f' stroke="{shape.stroke}" stroke-width="{shape.width}"' * bool(shape.stroke)
        dashes = f' stroke-dasharray="{DASH} {DASH}"' * shape.dashed
        tag = "polygon" if shape.fill else "polyline"
        return f'<{tag} points="{points}" fill="{shape.fill or "none"}"{stroke}{dashes}/>'
    if isinstance(shape, Text):
        place = f"translate({shape.at.real:.2f} {shape.at.imag:.2f})" + " rotate(-90)" * shape.upward
        style = f'font-size="{shape.size:.2f}" fill="{shape.colour}" text-anchor="{shape.anchor}"'
        return f'<text transform="{place}" {style}>{escape(plain(shape.text))}</text>'
    shape.image.save(file := io.BytesIO(), "JPEG", quality=85)
    box = f'x="{shape.at.real:.2f}" y="{shape.at.imag:.2f}" width="{shape.size.real:.2f}" height="{shape.size.imag:.2f}"'
    return f'<image {box} href="data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"/>'


def as_svg(drawings: list[Drawing]) -> bytes:
    """One under another."""
    tops = [0.0, *itertools.accumulate(drawing.size.imag for drawing in drawings)]
    width, height = f"{max(drawing.size.real for drawing in drawings):.1f}", f"{tops[-1]:.1f}"
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}mm" height="{height}mm" viewBox="0 0 {width} {height}" '
        'font-family="Helvetica, Arial, sans-serif">',
        '<rect width="100%" height="100%" fill="#fff"/>',
    ]
    for drawing, top in zip(drawings, tops, strict=False):
        lines += [f'<g transform="translate(0 {top:.1f})">', *map(_element, drawing.shapes), "</g>"]
    return "\n".join([*lines, "</svg>", ""]).encode()


def _dashes(points: Array) -> list[Array]:
    way = np.r_[0, np.cumsum(np.abs(np.diff(points)))]
    return [
        np.interp([start, min(start + DASH, way[-1])], way, points)
        for start in np.arange(0, way[-1], 2 * DASH)
    ]


def _paint_text(page: Image.Image, text: Text, scale: float) -> None:
    font = font_of(max(1, round(TEXT_SHARE * text.size * scale)))
    anchor = {"start": "ls", "middle": "ms", "end": "rs"}[text.anchor]
    words = plain(text.text)
    left, top, right, bottom = map(int, font.getbbox(words, anchor=anchor))
    mask = Image.new("L", (right - left + 2, bottom - top + 2))
    ImageDraw.Draw(mask).text((-left, -top), words, 255, font, anchor)
    corner = scale * text.at + (complex(top, -right) if text.upward else complex(left, top))
    page.paste(
        text.colour,
        (round(corner.real), round(corner.imag)),
        mask.rotate(90, expand=True) if text.upward else mask,
    )


def _painted(drawing: Drawing) -> Image.Image:
    scale = PIXELS_A_MM * OVERSAMPLING

    def pixel(place: complex) -> tuple[int, int]:
        return round(scale * place.real), round(scale * place.imag)

    page = Image.new("RGB", pixel(drawing.size), "white")
    draw = ImageDraw.Draw(page)
    for shape in drawing.shapes:
        if isinstance(shape, Text):
            _paint_text(page, shape, scale)
        elif isinstance(shape, Picture):
            page.paste(shape.image.resize(pixel(shape.size), Image.Resampling.BILINEAR), pixel(shape.at))
        else:
            points = np.r_[shape.points, shape.points[:1]] if shape.fill else shape.points
            if shape.fill:
                draw.polygon(list(map(pixel, points)), shape.fill)
            for part in (_dashes(points) if shape.dashed else [points]) if shape.stroke else ():
                draw.line(list(map(pixel, part)), shape.stroke, max(1, round(scale * shape.width)))
    return page.reduce(OVERSAMPLING)


def as_image(drawings: list[Drawing]) -> Image.Image:
    pages = list(map(_painted, drawings))
    whole = Image.new("RGB", (max(page.width for page in pages), sum(page.height for page in pages)), "white")
    for page, bottom in zip(pages, itertools.accumulate(page.height for page in pages), strict=True):
        whole.paste(page, (0, bottom - page.height))
    return whole
