"""A group's origin and unit, and where on Earth it stands."""

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.colmap import pycolmap
from sccm.geometry.sphere import Array, length
from sccm.sfm.reconstruction import Reconstruction

GPS_METRES = 10.0  # a fix farther than this from its place is wild
LEAST_NOISE = 1.0  # metres; fixes that agree better share one error
LOOSEST_GPS = 0.1  # the standard error of the scale, as a share, beyond which fixes place nothing


def centred(reconstruction: Reconstruction) -> Reconstruction:
    """With the cameras around the origin, and the usual edge of length 1."""
    poses = reconstruction.poses
    steps = [
        length(poses[a].centre - poses[b].centre) for a, b in [*reconstruction.edges, *reconstruction.joins]
    ]
    scale = 1 / float(np.median([step for step in steps if step > 1e-3 * max(steps)]))
    return reconstruction.moved(scale, np.eye(3), -scale * reconstruction.centres.mean(0))


def _on_the_ground(fixes: Array, origin: Array) -> Array:
    """Metres east plus i times metres north."""
    east, north, _ = np.array(
        pycolmap.GPSTransform().ellipsoid_to_enu(np.c_[fixes, 0 * fixes[:, 0]], *origin, 0)
    ).T
    return np.asarray(east + 1j * north)


def to_degrees(places: Array, origin: tuple[float, float]) -> Array:
    """(N, 2) latitude and longitude of points in a world that has an origin."""
    enu = np.c_[places[:, 0], places[:, 2], 0 * places[:, 1]]
    return np.array(pycolmap.GPSTransform().enu_to_ellipsoid(enu, *origin, 0))[:, :2]


def _sound(places: Array, fixes: Array) -> Array:
    """Which fixes COLMAP's robust alignment agrees with. It refuses exactly degenerate points, so they are shaken."""
    options = pycolmap.RANSACOptions(max_error=GPS_METRES, random_seed=0, min_num_trials=500)
    source, target = (np.c_[part.real, np.ones(len(part)), part.imag] for part in (places, fixes))
    source += np.random.default_rng(0).normal(0, 1e-3 * np.std(places), source.shape)
    found = pycolmap.estimate_sim3d_robust(source, target, options)
    return np.zeros(len(fixes), bool) if found is None else np.asarray(found["inlier_mask"], bool)


def by_gps(reconstruction: Reconstruction) -> Reconstruction | None:
    """With x east and z north of the middle of the sound fixes. A known scale is kept. None if they say too little."""
    located = [
        at for at, view in enumerate(reconstruction.poses) if reconstruction.images.features[view].gps.size
    ]
    if len(located) < 3:
        return None
    degrees = np.array(
        [reconstruction.images.features[view].gps for view in np.array(list(reconstruction.poses))[located]]
    )
    middle = degrees[np.abs(degrees - np.median(degrees, 0)).sum(1).argmin()]
    places, fixes = reconstruction.centres[located] @ [1, 0, 1j], _on_the_ground(degrees, middle)
    if (sound := _sound(places, fixes)).sum() < max(3, len(sound) / 2):
        return None
    centre, anchor = places[sound].mean(), fixes[sound].mean()
    places, fixes = places[sound] - centre, fixes[sound] - anchor
    factor = np.vdot(places, fixes) / np.vdot(places, places)
    noise = max(np.linalg.norm(factor * places - fixes) / np.sqrt(2 * len(fixes) - 4), LEAST_NOISE)
    if not noise < LOOSEST_GPS * np.linalg.norm(factor * places):
        return None
    scale = abs(factor) if reconstruction.scale == "none" else 1.0
    turn = rigid.yaw(-np.angle(factor, deg=True))
    latitude, longitude = to_degrees(np.array([[anchor.real, 0, anchor.imag]]), tuple(middle))[0].tolist()
    shift = -scale * turn @ [centre.real, 0, centre.imag]
    kind = "gps" if reconstruction.scale == "none" else reconstruction.scale
    return reconstruction.moved(scale, turn, shift, scale=kind, origin=(latitude, longitude))
