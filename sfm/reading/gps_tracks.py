"""Reading a GPS track: a GPX file, or a video's own GPMF or CAMM track."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import numpy as np

from sccm.base.errors import InputError, SccmError, TooLargeError, require
from sccm.base.files import read_text
from sccm.geometry.sphere import Array, length
from sccm.runtime.reading.gps import METRES_A_DOP, Fix
from sccm.sfm.adjusting.alignment import to_metres
from sccm.sfm.reading import mp4

MAX_BYTES = 30_000_000  # of a GPX file
LONGEST_GAP = 30.0  # seconds between two fixes, unless the receiver stood still
STILL_METRES = 20.0
SPARE_SECONDS = 1.0  # before a track's start and after its end
_GPS_EPOCH = datetime(1980, 1, 6, tzinfo=UTC).timestamp() - 18  # less the leap seconds, as since 2017


@dataclass(frozen=True)
class GpsTrack:
    times: Array  # seconds, rising: Unix time for a GPX file, and from its start for a video
    fixes: Array  # (N, 5), as `Fix`
    start: float | None = None  # a video's, in Unix time, if its receiver tells it

    @staticmethod
    def of(points: Iterable[tuple[float, Fix]], start: float | None = None) -> "GpsTrack | None":
        rows = np.array([(time, *fix) for time, fix in points if fix.is_on_earth], float).reshape(-1, 6)
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        rows[:, 3:][np.isinf(rows[:, 3:])] = np.nan
        rows[:, 4:][rows[:, 4:] <= 0] = np.nan
        return GpsTrack(rows[:, 0], rows[:, 1:], start) if len(rows) > 1 else None

    def _around(self, times: Array) -> tuple[Array, Array]:
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        return after - 1, after

    def covers(self, times: Array) -> Array:
        before, after = self._around(times)
        early, late = times - self.times[before], self.times[after] - times
        places = [to_metres(self.fixes[at, :2], tuple(self.fixes[0, :2])) for at in (before, after)]
        is_bridged = (early + late <= LONGEST_GAP) | (length(places[1] - places[0]) < STILL_METRES)
        is_near = np.minimum(np.abs(early), np.abs(late)) <= SPARE_SECONDS
        return np.asarray(is_near | (is_bridged & (early >= 0) & (late >= 0)))

    def at(self, times: Array) -> list[Fix | None]:
        before, after = self._around(times)
        shares = ((times - self.times[before]) / (self.times[after] - self.times[before])).clip(0, 1)
        steps = self.fixes[after] - self.fixes[before]
        steps[:, 1] = (steps[:, 1] + 180) % 360 - 180
        fixes = self.fixes[before] + shares[:, None] * steps
        fixes[:, 1] = (fixes[:, 1] + 180) % 360 - 180
        return [
            Fix(*fix) if known else None
            for fix, known in zip(fixes.tolist(), self.covers(times), strict=True)
        ]


def unix_time(time: datetime) -> float:
    """One without a zone is taken as UTC."""
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _or_nan(value: float | None, factor: float = 1.0) -> float:
    return math.nan if value is None else factor * value


def read_gpx(path: Path) -> GpsTrack:
    """The points of all its tracks that have a time."""
    import gpxpy

    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"{path.name} is over {MAX_BYTES // 10**6} MB. Cut it to the hours of the shoot.")
    text = read_text(path).lstrip()
    try:
        points = list(gpxpy.parse(text).walk(only_points=True))
    except Exception as error:  # it raises many kinds
        raise InputError(
            f"{path.name} cannot be read as GPX ({str(error)[:200]}). Export the track again, as GPX."
        ) from error
    fixes = (
        (
            unix_time(point.time),
            Fix(
                point.latitude,
                point.longitude,
                _or_nan(None if point.type_of_gpx_fix == "2d" else point.elevation),
                _or_nan(point.horizontal_dilution, METRES_A_DOP),
                _or_nan(point.vertical_dilution, METRES_A_DOP),
            ),
        )
        for point in points
        if point.time and point.type_of_gpx_fix != "none"
    )
    if not (track := GpsTrack.of(fixes)):
        raise InputError(
            f"{path.name} has fewer than two track points with a time. "
            "Export the recorded track, and not a planned route or waypoints."
        )
    return track


_Point = tuple[float, float | None, Fix]  # its time in the video, its Unix time, and the fix


def _gpmf(file: IO[bytes]) -> Iterator[_Point]:
    found = require("mapillary_tools.gpmf.gpmf_parser", "telemetry").extract_gopro_info(file)
    for point in found.gps if found else ():
        if (dimensions := 3 if point.fix is None else point.fix.value) >= 2:
            altitude = _or_nan(point.alt if dimensions == 3 else None)
            accuracy = _or_nan(point.precision, METRES_A_DOP / 100)
            yield point.time, point.epoch_time, Fix(point.lat, point.lon, altitude, accuracy)


def _camm(file: IO[bytes]) -> Iterator[_Point]:
    found = require("mapillary_tools.camm.camm_parser", "telemetry").extract_camm_info(file)
    # The reader may list full packets among the short ones, which have a position and nothing else.
    points = [*found.gps, *found.mini_gps] if found else []
    if not (full := [point for point in points if hasattr(point, "gps_fix_type")]):
        yield from ((point.time, None, Fix(point.lat, point.lon, point.alt)) for point in points)
    tomorrow = datetime.now(UTC).timestamp() + 86_400
    for point in (point for point in full if point.gps_fix_type >= 2):
        # The specification counts from GPS's epoch, but some cameras write Unix time.
        noted = point.time_gps_epoch
        times = [time for time in (noted + _GPS_EPOCH, noted) if noted > 0 and time < tomorrow]
        altitude = _or_nan(point.alt if point.gps_fix_type == 3 else None)
        fix = Fix(point.lat, point.lon, altitude, point.horizontal_accuracy, point.vertical_accuracy)
        yield point.time, next(iter(times), None), fix


def read_video_track(path: Path) -> GpsTrack | None:
    """None if it has no such track, or its receiver had no fix."""
    edits = mp4.first_edits(path)
    for kind, read in ((b"camm", _camm), (b"gpmd", _gpmf)):
        if kind not in edits:
            continue
        pause, hidden = edits[kind]
        shift = pause * (read is _gpmf) - hidden  # the reader of CAMM adds the pause itself
        try:
            with path.open("rb") as file:
                points = [(time + shift, clock, fix) for time, clock, fix in read(file)]
        except (SccmError, MemoryError):
            raise
        except Exception as error:  # it raises many kinds
            raise InputError(
                f"The GPS track of {path.name} is damaged. Export the video again, or give --gpx."
            ) from error
        # Several fixes may share the time of the first of them.
        starts = [clock - time for time, clock, _ in points if clock]
        start = float(np.quantile(starts, 0.9)) if starts else None
        if track := GpsTrack.of(((time, fix) for time, _, fix in points), start):
            return track
    return None
