"""Giving each picture its GPS fix: from a track by its time, or else from its own tags."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import InputError, UnavailableError
from sccm.geometry.sphere import Array
from sccm.runtime.reading import gps
from sccm.runtime.reading.decoding import opened
from sccm.runtime.reading.gps import Fix
from sccm.sfm.reading import mp4, video
from sccm.sfm.reading.gps_tracks import GpsTrack, read_gpx, read_video_track, unix_time
from sccm.sfm.reading.image_files import ImageFile
from sccm.sfm.reading.images import ImageSet

ZONES = 900 * np.arange(-48, 57)  # seconds ahead of UTC
LEAST_COVERED = 0.9  # of the pictures that the best time zone would cover


@dataclass(frozen=True)
class TrackFixes:
    """What a track gave, by each picture's hash."""

    fixes: dict[str, Fix] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)  # Unix time
    notes: list[str] = field(default_factory=list)
    is_of_gpx: bool = False  # a later run may not be given that file, and so keeps them

    def stored(self) -> dict[str, Any]:
        fixes = {key: [None if np.isnan(part) else part for part in fix] for key, fix in self.fixes.items()}
        return {"fixes": fixes, "times": self.times}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "TrackFixes":
        fixes = {key: Fix(*np.array(fix, float).tolist()) for key, fix in stored.get("fixes", {}).items()}
        return TrackFixes(fixes, stored.get("times", {}), [], True)


def _tags(file: ImageFile) -> tuple[Fix | None, datetime | None]:
    with contextlib.suppress(InputError), opened(file.path, file.name) as picture:
        return gps.read_fix(picture.image, picture.xmp), gps.read_time(picture.image, picture.xmp)
    return None, None


def _as_offset(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds)), 60)
    return f"{'-' if seconds < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def _span(times: Array) -> str:
    first, last = (datetime.fromtimestamp(time, UTC) for time in (times.min(), times.max()))
    return f"{first:%Y-%m-%d %H:%M:%S} to {last:{'%Y-%m-%d ' * (first.date() != last.date())}%H:%M:%S}"


def _check_covered(track: GpsTrack, name: str, clock: Array, offset: float | None, zone: float) -> None:
    """`clock` has the pictures' times, and `zone` is the one that they note. A given offset may leave some out."""
    some = clock[:: 1 + len(clock) // 200]
    covered = track.covers(some - (offset or 0)).mean()
    shares = np.array([track.covers(some + zone - each).mean() for each in ZONES])
    if covered and (offset is not None or covered >= LEAST_COVERED * shares.max()):
        return
    if shares.max():
        # Of those that fit, a whole hour, and the one nearest to the sun's time there.
        fitting = ZONES[shares >= 0.99 * shares.max()]
        best = min(fitting, key=lambda it: (it % 3600 > 0, it % 1800 > 0, abs(it - 240 * track.fixes[0, 1])))
        remedy = f"The camera's clock was probably on UTC{_as_offset(best)}: give --gpx-offset={_as_offset(best - zone)}."
    else:
        remedy = (
            "No time zone explains that, so check that it is the right track. If the camera's clock is wrong "
            f"and both began together, give --gpx-offset={_as_offset(clock.min() - track.times[0])}."
        )
    raise InputError(
        f"{name} covers {covered:.0%} of the pictures' times. In UTC it runs from {_span(track.times)}, "
        f"and they seem to run from {_span(clock - (offset or 0))}. {remedy}"
        + " To use just the pictures that it covers now, give --gpx-offset=0."
        * bool(covered)
    )


def _by_track(
    files: Sequence[ImageFile], track: GpsTrack, name: str, times: Array, epoch: float | None
) -> TrackFixes:
    """`times` are the track's, and not a number where unknown. `epoch` makes Unix time of them."""
    timed = [file for file, time in zip(files, times, strict=True) if np.isfinite(time)]
    times = times[np.isfinite(times)]
    fixes = {file.sha256: fix for file, fix in zip(timed, track.at(times), strict=True) if fix}
    clock = (
        {}
        if epoch is None
        else {file.sha256: float(epoch + time) for file, time in zip(timed, times, strict=True)}
    )
    lacking = sum(file.sha256 not in fixes for file in files)
    return TrackFixes(
        fixes, clock, [f"{name} gives no position for {lacking} of the pictures."] * bool(lacking)
    )


def from_gpx(files: Sequence[ImageFile], path: Path, offset: float | None) -> TrackFixes:
    """`offset` is the seconds by which the camera's clock is ahead of the track's."""
    track, times = read_gpx(path), [_tags(file)[1] for file in files]
    if not (known := [time for time in times if time]):
        raise InputError(
            f"No picture notes when it was taken (DateTimeOriginal), so {path.name} cannot place them. "
            "Export them again with their tags."
        )
    zone = known[0].utcoffset()
    clock = np.array([unix_time(time) if time else np.nan for time in times])
    _check_covered(track, path.name, clock[np.isfinite(clock)], offset, zone.total_seconds() if zone else 0)
    return replace(_by_track(files, track, path.name, clock - (offset or 0), 0.0), is_of_gpx=True)


def _own_track(path: Path) -> tuple[GpsTrack | None, list[str]]:
    try:
        return read_video_track(path), []
    except (InputError, UnavailableError) as error:
        return None, [f"The video's own GPS track was not used. {error}"]


def video_start(path: Path, track: GpsTrack, name: str, offset: float | None) -> float:
    """In the time of a GPX track, which is checked to cover the video."""
    own = _own_track(path)[0]
    start = own.start if own and own.start else mp4.created(path)
    _check_covered(track, name, start + np.linspace(0, np.divide(*video.extent(path)), 100), offset, 0)
    return start - (offset or 0)


def from_video(frames: Sequence[ImageFile], path: Path, gpx: Path | None, offset: float | None) -> TrackFixes:
    """A frame is named by its number."""
    numbers = [re.fullmatch(r"([0-9]{1,9})\.jpg", frame.name) for frame in frames]
    times = np.array([float(found[1]) if found else np.nan for found in numbers]) / video.extent(path)[1]
    if gpx:
        track = read_gpx(gpx)
        times += video_start(path, track, gpx.name, offset)
        return replace(_by_track(frames, track, gpx.name, times, 0.0), is_of_gpx=True)
    own, notes = _own_track(path)
    if not own:
        return TrackFixes(notes=notes)
    return _by_track(frames, own, "The video's GPS track", times, own.start or mp4.created(path) or None)


def with_fixes(images: ImageSet, tracked: TrackFixes) -> ImageSet:
    features = []
    for file, image in zip(images.files, images.features, strict=True):
        fix = tracked.fixes.get(file.sha256) or (_tags(file)[0] if image.gps.size else None)
        features.append(replace(image, gps=np.array(fix[:2]), fix=fix) if fix else image)
    return replace(images, features=features)
