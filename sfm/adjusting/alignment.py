"""A group's origin and unit, and where on Earth it stands."""

import math

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, to_uv
from sccm.runtime.reading.gps import Fix
from sccm.sfm.adjusting import drift
from sccm.sfm.adjusting.bundle_adjustment import PositionPriors
from sccm.sfm.adjusting.drift import LEAST_NOISE, Priors
from sccm.sfm.reconstruction import Reconstruction

GPS_METRES = 10.0  # unless half of the fixes are this near to their views, they show another way
LOOSEST_GPS = 0.1  # the standard error of the scale, as a share, beyond which fixes place nothing
LONG_METRES = 100.0  # from here on, fixes tell more of a group's scale than its pictures do
FARTHEST_ORIGIN = 10_000.0  # metres
UNKNOWN_METRES = 100.0  # the deviation of an altitude that is not known
Origin = tuple[float, float]


def centred(reconstruction: Reconstruction) -> Reconstruction:
    """With the cameras around the origin, and the usual edge of length 1."""
    poses = reconstruction.poses
    steps = [
        length(poses[a].centre - poses[b].centre) for a, b in [*reconstruction.edges, *reconstruction.joins]
    ]
    scale = 1 / float(np.median([step for step in steps if step > 1e-3 * max(steps)]))
    return reconstruction.moved(scale, np.eye(3), -scale * reconstruction.centres.mean(0))


def to_metres(degrees: Array, origin: Origin) -> Array:
    """(N, 3) points at y = 0 of the world around an origin, from latitudes and longitudes."""
    enu = np.array(pycolmap.GPSTransform().ellipsoid_to_enu(np.c_[degrees, 0 * degrees[:, 0]], *origin, 0))
    # The far side of the Earth lies under the origin, and must not pass for near.
    return np.asarray(enu[:, [0, 2, 1]] * [1, 0, 1] + (enu[:, 2:] < -1e6) * [1e7, 0, 0])


def to_degrees(places: Array, origin: Origin) -> Array:
    """(N, 2) latitude and longitude of points in a world that has an origin."""
    enu = np.c_[places[:, 0], places[:, 2], 0 * places[:, 1]]
    return np.array(pycolmap.GPSTransform().enu_to_ellipsoid(enu, *origin, 0))[:, :2]


def _flat(places: Array) -> Array:
    """East plus i times north."""
    return np.asarray(places[:, 0] + 1j * places[:, 2])


def _median(values: Array) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def _priors(reconstruction: Reconstruction) -> tuple[Priors, Origin] | None:
    """Around the group's origin, or else its middle fix. y is the altitude's negative."""
    images = [reconstruction.images.features[view] for view in reconstruction.poses]
    if len(nodes := np.flatnonzero([image.gps.size for image in images])) < 3:
        return None
    fixes = np.array([images[node].fix or Fix(*images[node].gps) for node in nodes])
    middle = fixes[np.abs(fixes[:, :2] - np.median(fixes[:, :2], 0)).sum(1).argmin(), :2]
    origin = reconstruction.origin
    if not (origin and length(to_metres(middle[None], origin))[0] < FARTHEST_ORIGIN):
        origin = float(middle[0]), float(middle[1])
    places, altitudes = to_metres(fixes[:, :2], origin), fixes[:, 2]
    # A receiver without altitudes may write the same one everywhere.
    places[:, 1] = -altitudes if len(np.unique(altitudes[np.isfinite(altitudes)])) > 1 else np.nan
    return Priors(nodes, places, fixes[:, 3:]), origin


def _similarity(centres: Array, priors: Priors) -> tuple[complex, complex, Array]:
    """The factor and the shift that take the views to their fixes, seen from above, and each fix's weight."""
    ours, theirs = _flat(centres[priors.nodes]), _flat(priors.places)
    a, b = np.random.default_rng(0).integers(len(ours), size=(2, 2000))
    apart = (spans := np.abs(ours[a] - ours[b])) > spans.mean() / 2
    factor = _median((theirs[a] - theirs[b])[apart] / (ours[a] - ours[b])[apart]) if apart.any() else 0j
    shift = _median(theirs - factor * ours)
    for step in range(16):
        misses = np.abs(factor * ours + shift - theirs)
        deviations = priors.deviations(np.c_[misses, misses])[:, 0]
        errors = misses / deviations
        weights = (1 / errors.clip(1) if step < 12 else errors < drift.SOUND) / deviations**2
        centre, anchor = (np.average(part, weights=weights) for part in (ours, theirs))
        spread = weights @ np.abs(ours - centre) ** 2
        factor = np.vdot(weights * (ours - centre), theirs - anchor) / spread if spread > 1e-18 else 0j
        shift = anchor - factor * centre
    return factor, shift, weights


def _extent(places: Array) -> float:
    return float(2 * np.abs(places - places.mean()).max())


def _agree(misses: Array) -> bool:
    return bool((misses < GPS_METRES).sum() >= max(3, len(misses) / 2))


def without_drift(reconstruction: Reconstruction) -> tuple[dict[int, Pose], PositionPriors] | None:
    """A long component's poses, fitted to its fixes, and the sound fixes. None if it is short, or they disagree."""
    if not (found := _priors(reconstruction)):
        return None
    priors, views = found[0], list(reconstruction.poses)
    factor, shift, weights = _similarity(reconstruction.centres, priors)
    turn = rigid.yaw(-np.angle(factor, deg=True))
    centres = abs(factor) * reconstruction.centres @ turn.T + [shift.real, 0, shift.imag]
    if _extent(_flat(centres[priors.nodes[weights > 0]])) < LONG_METRES:
        return None
    centres[:, 1] += np.nan_to_num(_level(centres, priors))
    fit = drift.fit_to_fixes(centres, np.searchsorted(views, list(reconstruction.edges)), priors)
    if not _agree(priors.misses(fit.centres)[:, 0]):
        return None
    poses = {
        view: Pose.at(centre, pose.rotation @ (more @ turn).T)
        for (view, pose), centre, more in zip(
            reconstruction.poses.items(), fit.centres, fit.turns, strict=True
        )
    }
    places = np.where(np.isfinite(fit.deviations), priors.places, fit.centres[priors.nodes])
    return poses, {
        views[node]: (place, deviations.clip(0, UNKNOWN_METRES))
        for node, place, deviations in zip(priors.nodes, places, fit.deviations, strict=True)
        if np.isfinite(deviations[0])
    }


def _level(centres: Array, priors: Priors) -> float:
    drops = priors.places[:, 1] - centres[priors.nodes, 1]
    return float(np.nanmedian(drops)) if np.isfinite(drops).any() else math.nan


def altitude_of(reconstruction: Reconstruction) -> float:
    """That of y = 0, in a group that has an origin. It is not a number if the fixes have none."""
    found = _priors(reconstruction)
    return -_level(reconstruction.centres, found[0]) if found else math.nan


def on_earth(reconstruction: Reconstruction) -> dict[int, tuple[Fix, float]]:
    """Each view's position, and the compass heading of its centre. Nothing for a group without an origin."""
    if not reconstruction.origin:
        return {}
    degrees = to_degrees(reconstruction.centres, reconstruction.origin)
    # Away from the origin, true north is no longer along z.
    north = to_metres(degrees + np.array([1e-5, 0]), reconstruction.origin) - reconstruction.centres
    ahead = np.array([pose.rotation[2] for pose in reconstruction.poses.values()])
    headings = 180 * (to_uv(ahead)[:, 0] - to_uv(north)[:, 0]) % 360
    fixes = np.c_[degrees, altitude_of(reconstruction) - reconstruction.centres[:, 1]].tolist()
    return {
        view: (Fix(*fix), heading)
        for view, fix, heading in zip(reconstruction.poses, fixes, headings.tolist(), strict=True)
    }


def far_fixes(reconstruction: Reconstruction) -> list[int]:
    """The views of a group with an origin whose fixes were too far from them to count."""
    if not (found := _priors(reconstruction)):
        return []
    misses = found[0].misses(reconstruction.centres)
    is_far = misses[:, 0] >= drift.SOUND * found[0].deviations(misses)[:, 0]
    return list(np.array(list(reconstruction.poses))[found[0].nodes[is_far]].tolist())


def by_gps(reconstruction: Reconstruction) -> Reconstruction | None:
    """With x east and z north of the middle of the sound fixes. None if they say too little.

    A group that has an origin keeps it. A short one also keeps a known scale, and a place that its fixes allow.
    """
    if not (found := _priors(reconstruction)):
        return None
    priors, origin = found
    factor, shift, weights = _similarity(reconstruction.centres, priors)
    places, fixes = _flat(reconstruction.centres[priors.nodes]), _flat(priors.places)
    if (sound := weights > 0).sum() < 3 or not _agree(np.abs(factor * places + shift - fixes)):
        return None
    centre, anchor = (np.average(part, weights=weights) for part in (places, fixes))
    places, fixes = places[sound] - centre, fixes[sound] - anchor
    noise = max(np.linalg.norm(factor * places - fixes) / np.sqrt(2 * len(fixes) - 4), LEAST_NOISE)
    if not noise < LOOSEST_GPS * np.linalg.norm(factor * places):
        return None
    is_long = _extent(factor * places) >= LONG_METRES
    kind = "gps" if is_long or reconstruction.scale == "none" else reconstruction.scale
    scale = abs(factor) if kind == "gps" else 1.0
    if origin != reconstruction.origin:
        latitude, longitude = to_degrees(np.array([[anchor.real, 0, anchor.imag]]), origin)[0].tolist()
        origin, anchor = (latitude, longitude), 0j
    elif not is_long and kind == reconstruction.scale:
        moves = scale * factor / abs(factor) * places + anchor - (places + centre)
        if np.abs(moves).max() < drift.SOUND * noise:
            return reconstruction
    turn = rigid.yaw(-np.angle(factor, deg=True))
    move = [anchor.real, 0, anchor.imag] - scale * turn @ [centre.real, 0, centre.imag]
    return reconstruction.moved(scale, turn, move, scale=kind, origin=origin)
