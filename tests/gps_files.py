"""Small GPX, GPMF and CAMM files, written from their specifications."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2024, 5, 4, 10, 0, tzinfo=UTC)
GPS_SECONDS = 2312 * 604_800 + 6 * 86_400 + 36_018  # START is on the Saturday of GPS week 2312


def degrees_of(east_north, origin):
    """By the radii of curvature of WGS 84."""
    latitude = np.radians(origin[0])
    flattened = 1 - 0.00669438 * np.sin(latitude) ** 2
    radii = 6378137 * np.array([(1 - 0.00669438) / flattened**1.5, np.cos(latitude) / flattened**0.5])
    return (origin + np.degrees(np.asarray(east_north)[:, ::-1] / radii) + 180) % 360 - 180


def gpx(points, version="1.1"):
    """Each point is its seconds after START, its latitude and longitude, and any further elements."""
    rows = "".join(
        f'<trkpt lat="{latitude}" lon="{longitude}">'
        f"<time>{START + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S.%fZ}</time>{''.join(more)}</trkpt>\n"
        for seconds, latitude, longitude, *more in points
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="{version}" creator="test" '
        f'xmlns="http://www.topografix.com/GPX/{version.replace(".", "/")}">'
        f"<trk><name>Église</name><trkseg>\n{rows}</trkseg></trk></gpx>"
    )


def camm(seconds, latitude, longitude, altitude=30.0, fix=3, epoch=GPS_SECONDS):
    """A packet of type 6, with accuracies of 2.5 and 4 metres."""
    return struct.pack(
        "<HHdidd7f", 0, 6, epoch + seconds, fix, latitude, longitude, altitude, 2.5, 4, 0, 0, 0, 0
    )


def _klv(key, kind, size, content):
    return struct.pack(">4scBH", key, kind, size, len(content) // size) + content + bytes(-len(content) % 4)


def gpmf(seconds, places, fix=3, nine=False):
    """A second's payload, with an altitude of 30 m and a dilution of 1.5. `nine` is the newer cameras' GPS9."""
    time, rows = START + timedelta(seconds=seconds), [[round(1e7 * x) for x in place] for place in places]
    scales = [10**7, 10**7, 1000, 1000, 100, 1, 1000, 100, 1][: 9 if nine else 5]
    stream = _klv(b"SCAL", b"l", 4, struct.pack(f">{len(scales)}i", *scales))
    if nine:
        days = (time - datetime(2000, 1, 1, tzinfo=UTC)).days
        packed = (
            struct.pack(
                ">7iHH", *row, 30_000, 0, 0, days, round(1000 * (36_000 + seconds + at / len(rows))), 150, fix
            )
            for at, row in enumerate(rows)
        )
        stream += _klv(b"TYPE", b"c", 9, b"lllllllSS") + _klv(b"GPS9", b"?", 32, b"".join(packed))
    else:
        stream += _klv(b"GPSF", b"L", 4, struct.pack(">I", fix)) + _klv(
            b"GPSP", b"S", 2, struct.pack(">H", 150)
        )
        stream += _klv(b"GPSU", b"U", 16, f"{time:%y%m%d%H%M%S}.000".encode())
        stream += _klv(b"GPS5", b"l", 20, b"".join(struct.pack(">5i", *row, 30_000, 0, 0) for row in rows))
    return _klv(
        b"DEVC", b"\0", 1, _klv(b"DVID", b"L", 4, struct.pack(">I", 1)) + _klv(b"STRM", b"\0", 1, stream)
    )


def _box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def _words(kind, *numbers):
    return _box(kind, struct.pack(f">{len(numbers) + 1}I", 0, *numbers))


def add_track(video, kind, samples, milliseconds, hidden=0, created=None):
    """To a file whose last box is `moov`. Each sample lasts `milliseconds`, and an edit skips the first `hidden`."""
    whole, count = video.read_bytes(), len(samples)
    at, duration = whole.rindex(b"moov") - 4, count * milliseconds
    tables = [
        _box(b"stsd", struct.pack(">II", 0, 1), _box(kind, bytes(6), struct.pack(">H", 1))),
        _words(b"stts", 1, count, milliseconds),
        _words(b"stsc", 1, 1, count, 1),
        _words(b"stsz", 0, count, *map(len, samples)),
        _words(b"stco", 1, at + 8),
    ]
    track = _box(
        b"trak",
        _words(b"tkhd", 0, 0, 2, 0, duration, *[0] * 15),
        _box(b"edts", _words(b"elst", 1, duration - hidden, hidden, 1 << 16)),
        _box(
            b"mdia",
            _words(b"mdhd", 0, 0, 1000, duration, 0),
            _box(b"hdlr", bytes(8), b"meta", bytes(13)),
            _box(b"minf", _box(b"stbl", *tables)),
        ),
    )
    movie = bytearray(whole[at + 8 :])
    if created:
        since_1904 = (created - datetime(1904, 1, 1, tzinfo=UTC)).total_seconds()
        struct.pack_into(">I", movie, movie.index(b"mvhd") + 8, int(since_1904))
    video.write_bytes(whole[:at] + _box(b"mdat", *samples) + _box(b"moov", movie, track))
    return video
