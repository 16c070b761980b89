"""What decoders do not tell of an MP4 or MOV file: its start, and what a lossless trim hides."""

import contextlib
import mmap
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_MOST_BOXES = 100_000
_SECONDS_BEFORE_1970 = 2_082_844_800  # and since 1904
_EDITS = (np.dtype(">u4,>i4,>i4"), np.dtype(">u8,>i8,>i4"))  # duration, start and rate, by the box's version


def _boxes(content: bytes | mmap.mmap, kind: bytes) -> Iterator[bytes]:
    """The contents of its children of that kind (ISO 14496-12)."""
    at = 0
    for _ in range(_MOST_BOXES):
        if at + 8 > len(content):
            return
        (size, name), header = struct.unpack_from(">I4s", content, at), 8
        if size == 1:
            (size,), header = struct.unpack_from(">Q", content, at + 8), 16
        if name == kind:
            yield content[at + header : at + size if size else None]
        at += max(size, header) if size else len(content)


def _box(content: bytes, path: str) -> bytes:
    for kind in path.split("/"):
        content = next(_boxes(content, kind.encode()), b"")
    return content


def _ticks_a_second(header: bytes) -> int:
    return int(struct.unpack_from(">I", header, 20 if header[0] else 12)[0])


def _table(box: bytes, row: np.dtype) -> list[np.ndarray]:
    rows = np.frombuffer(box, row, struct.unpack_from(">I", box, 4)[0], 8)
    return [rows[name].astype(float) for name in row.names or ()]


def _movie(path: Path) -> bytes:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return next(_boxes(content, b"moov"), b"")


def created(path: Path) -> float:
    """In Unix time, by the camera's clock. 0 if it is not noted."""
    header = _box(_movie(path), "mvhd")
    seconds = int.from_bytes(header[4 : 12 if header[:1] == b"\1" else 8]) - _SECONDS_BEFORE_1970
    return float(seconds if 0 < seconds < 2**32 else 0)


def first_edits(path: Path) -> dict[bytes, tuple[float, float]]:
    """By each track's format: the seconds until it starts, and the seconds of it that are skipped."""
    found, movie = dict[bytes, tuple[float, float]](), _movie(path)
    for track in _boxes(movie, b"trak"):
        found[kind := _box(track, "mdia/minf/stbl/stsd")[12:16]] = 0.0, 0.0
        with contextlib.suppress(struct.error, ValueError, IndexError, ZeroDivisionError):
            edits = _box(track, "edts/elst")
            durations, starts, _ = _table(edits, _EDITS[edits[0]])
            first = np.flatnonzero(starts >= 0)[0]
            pause = float(durations[:first].sum()) / _ticks_a_second(_box(movie, "mvhd"))
            found[kind] = pause, float(starts[first]) / _ticks_a_second(_box(track, "mdia/mdhd"))
    return found


def frames_shown(path: Path) -> int | None:
    """By the edit list of its first video track. None if it has none, or its tables cannot be read."""
    with (
        contextlib.suppress(struct.error, ValueError, IndexError, StopIteration, ZeroDivisionError, OSError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        movie = next(_boxes(content, b"moov"))
        track = next(it for it in _boxes(movie, b"trak") if _box(it, "mdia/hdlr")[8:12] == b"vide")
        edits = _box(track, "edts/elst")
        durations, starts, _ = _table(edits, _EDITS[edits[0]])
        ends = starts + durations * (
            _ticks_a_second(_box(track, "mdia/mdhd")) / _ticks_a_second(_box(movie, "mvhd"))
        )
        counts, ticks = _table(_box(track, "mdia/minf/stbl/stts"), np.dtype(">u4,>u4"))
        times, numbers = np.cumsum(np.r_[0, counts * ticks]), np.cumsum(np.r_[0, counts])
        shown = np.interp(ends, times, numbers) - np.interp(starts, times, numbers)
        return round(shown[starts >= 0].sum()) or None  # an edit that starts at -1 is a pause
    return None
