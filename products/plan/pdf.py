"""Drawings as a PDF, a page each, with lines as lines and text as text."""

import functools
import io
import itertools
from typing import Any

from sccm.products.plan.shapes import DASH, TEXT_SHARE, Drawing, Path, Picture, Text, font_of, plain

POINTS_A_MM = 72 / 25.4
# PDF readers bring these themselves. Each is for the characters that an encoding can hold.
_READERS_FONTS = {"gb2312": "STSong-Light", "shift_jis": "HeiseiKakuGo-W5", "euc_kr": "HYGothic-Medium"}


@functools.cache
def _own_font() -> Any:
    from reportlab.pdfbase import pdfmetrics, ttfonts

    pdfmetrics.registerFont(font := ttfonts.TTFont("plan", font_of(10).path))
    return font


@functools.cache
def _font_for(letter: str) -> str:
    from reportlab.pdfbase import cidfonts, pdfmetrics

    if ord(letter) not in _own_font().face.charToGlyph:
        for encoding, name in _READERS_FONTS.items():
            if letter.encode(encoding, "ignore"):
                pdfmetrics.registerFont(cidfonts.UnicodeCIDFont(name))
                return name
    return "plan"


def _write_text(canvas: Any, text: Text) -> None:
    size = TEXT_SHARE * text.size
    runs = [(font, "".join(letters)) for font, letters in itertools.groupby(plain(text.text), _font_for)]
    width = sum(canvas.stringWidth(words, font, size) for font, words in runs)
    canvas.translate(text.at.real, -text.at.imag)
    canvas.rotate(90 * text.upward)
    canvas.setFillColor(text.colour)
    line = canvas.beginText(-width * {"start": 0, "middle": 0.5, "end": 1}[text.anchor], 0)
    for font, words in runs:
        line.setFont(font, size)
        line.textOut(words)
    canvas.drawText(line)


def _write_path(canvas: Any, shape: Path) -> None:
    path = canvas.beginPath()
    for number, point in enumerate(shape.points.tolist()):
        (path.lineTo if number else path.moveTo)(point.real, -point.imag)
    if shape.fill:
        path.close()
        canvas.setFillColor(shape.fill)
    if shape.stroke:
        canvas.setStrokeColor(shape.stroke)
        canvas.setLineWidth(shape.width)
        canvas.setDash([DASH, DASH] if shape.dashed else [])
    canvas.drawPath(path, stroke=bool(shape.stroke), fill=bool(shape.fill))


def as_pdf(drawings: list[Drawing]) -> bytes:
    from reportlab.lib.utils import ImageReader
    from reportlab.pdfgen.canvas import Canvas

    # Invariant: without a date, the same plan gives the same bytes.
    canvas = Canvas(file := io.BytesIO(), invariant=True, initialFontName=_own_font().fontName)
    canvas.setTitle("Floor plan")
    for drawing in drawings:
        canvas.setPageSize((POINTS_A_MM * drawing.size.real, POINTS_A_MM * drawing.size.imag))
        canvas.transform(POINTS_A_MM, 0, 0, POINTS_A_MM, 0, POINTS_A_MM * drawing.size.imag)
        for shape in drawing.shapes:
            canvas.saveState()
            if isinstance(shape, Picture):
                corner = shape.at.real, -(shape.at + shape.size).imag
                canvas.drawImage(ImageReader(shape.image), *corner, shape.size.real, shape.size.imag)
            elif isinstance(shape, Text):
                _write_text(canvas, shape)
            else:
                _write_path(canvas, shape)
            canvas.restoreState()
        canvas.showPage()
    canvas.save()
    return file.getvalue()
