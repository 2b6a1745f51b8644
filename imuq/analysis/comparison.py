"""The orientation error of a track against a reference.

The error is the world-frame rotation e = q q_ref*. It splits into a turn about the vertical and a
tilt about a horizontal axis (Laidig, Caruso, Cereatti and Seel, "BROAD", Data 6(7), 2021):

    total = 2 acos |w|,  heading = 2 atan(z / w),  inclination = 2 acos √(w² + z²).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imuq.analysis.time_offset import find_offset
from imuq.blocks import Floats, Mark
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.resampling import SAME_TIME, interpolate, rising, usual_step
from imuq.rotation import IDENTITY, conjugate, from_rotvec, multiply
from imuq.rotation.representations import shortest
from imuq.settings.comparison import CompareSettings
from imuq.settings.moments import Moment
from imuq.track import Track

ERRORS = ("total", "heading", "inclination")
JSON_VERSION = 1
SIMILAR_STEPS = 1.01
DROPOUT_STEPS = 10
"""Across a step this many times the usual one, interpolation would add an error of its own."""
LITTLE_OVERLAP = 0.1
"""Of the shorter track's duration."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two tracks at the same times, on the reference's clock, and the errors between them."""

    track: Track
    """After alignment."""
    reference: Track
    total: Floats
    """rad, for each row, as are the next two."""
    heading: Floats
    """Positive where the track is turned about the world's z axis from the reference."""
    inclination: Floats
    align: str
    offset: float
    """Seconds that were added to the track's times."""

    def to_dict(self) -> dict[str, Any]:
        """What `imuq compare --json` prints. Drift is the slope of a least-squares line."""
        t = self.track.t
        return {
            "version": JSON_VERSION,
            "samples": len(t),
            "start_s": float(self.track.origin + t[0]),
            "duration_s": float(t[-1] - t[0]),
            "align": self.align,
            "offset_s": self.offset,
            **{name: _statistics(t, getattr(self, name)) for name in ERRORS},
        }


def _statistics(t: Floats, error: Floats) -> dict[str, float]:
    minutes = (t - t.mean()) / 60
    in_radians = {
        "rms_deg": np.sqrt(np.mean(error**2)),
        "max_deg": np.abs(error).max(),
        "final_deg": abs(error[-1]),
        "drift_deg_per_min": minutes @ np.unwrap(error) / (minutes @ minutes),
    }
    return {name: math.degrees(value) for name, value in in_radians.items()}


def compare_tracks(
    track: Track, reference: Track, settings: CompareSettings, report: Report
) -> Comparison:
    """Compare at the rows of the sparser track, interpolating the denser one by slerp."""
    track, reference = rising(track), rising(reference)
    if min(len(track), len(reference)) < 2:
        raise ImuqError("A track has fewer than two rows. Give tracks that span some time.")
    track, reference = _with_dropouts(track), _with_dropouts(reference)
    origins = reference.origin - track.origin
    if settings.offset == "auto":
        shift = find_offset(track, reference, report)
    else:
        shift = _locate("--offset", str(settings.offset).lstrip("+"), origins, 0.0, 0.0)
    moved = replace(track, t=track.t + shift, origin=reference.origin)
    track, reference = _at_shared_times(moved, reference, settings, report)

    turn = _alignment(track.q, reference.q, settings.align)
    track = replace(track, q=multiply(turn, track.q))
    total, heading, inclination = error_angles(track.q, reference.q)
    if np.median(inclination) > np.pi / 2:
        report.warn(
            "upside down",
            "the track is upside down against the reference",
            "If their worlds or axes differ, use `imuq convert` with --world or --axes first.",
        )
    return Comparison(
        track, reference, total, heading, inclination, settings.align, origins + shift
    )


def error_angles(q: Floats, reference: Floats) -> tuple[Floats, Floats, Floats]:
    """Total, signed heading and inclination error, rad. The world's z axis is the vertical."""
    w, x, y, z = shortest(multiply(q, conjugate(reference))).T
    tilt = np.hypot(x, y)
    return (
        2 * np.arctan2(np.hypot(tilt, z), w),
        2 * np.arctan2(z, w),
        2 * np.arctan2(tilt, np.hypot(w, z)),
    )


def _with_dropouts(track: Track) -> Track:
    steps = np.diff(track.t, prepend=track.t[0])
    return track.mark(Mark.GAP, steps > DROPOUT_STEPS * usual_step(track.t))


def _alignment(q: Floats, reference: Floats, align: str) -> Floats:
    """The turn of the track's world that `align` asks for."""
    if align == "none":
        return IDENTITY
    if align == "start":
        return multiply(reference[0], conjugate(q[0]))
    rows = slice(1 if align == "heading" else None)
    _, heading, _ = error_angles(q[rows], reference[rows])
    return from_rotvec([0, 0, -np.angle(np.exp(1j * heading).sum())])


def _at_shared_times(
    track: Track, reference: Track, settings: CompareSettings, report: Report
) -> tuple[Track, Track]:
    overlap = min(track.t[-1], reference.t[-1]) - max(track.t[0], reference.t[0])
    spans = f"the track runs {_span(track)} and the reference {_span(reference)}"
    if overlap <= 0:
        raise ImuqError(
            f"The tracks share no time: {spans}. "
            "Give --offset auto, or the seconds to add to the track's times."
        )
    if overlap < LITTLE_OVERLAP * min(np.ptp(track.t), np.ptp(reference.t)):
        report.warn(
            "little overlap",
            f"the tracks share only {overlap:.3f} s: {spans}",
            "If their clocks differ, give --offset auto.",
        )
    sparser_reference = usual_step(reference.t) > SIMILAR_STEPS * usual_step(track.t)
    t = reference.t if sparser_reference else track.t
    clock = reference.origin, max(track.t[0], reference.t[0])
    start = _locate("--start", settings.start, *clock, -math.inf)
    end = _locate("--end", settings.end, *clock, math.inf)
    t = interpolate(track, t[(t >= start - SAME_TIME) & (t <= end + SAME_TIME)]).t
    if len(theirs := interpolate(reference, t)) < 2:
        raise ImuqError(
            f"Fewer than two rows are left to compare: {spans}. "
            "Check --start and --end, which are on the reference's clock, and look for gaps."
        )
    return interpolate(track, theirs.t), theirs


def _locate(
    option: str, value: str | float | None, origin: int, first: float, default: float
) -> float:
    moment = Moment.parse(option, value)
    return moment.locate(origin, first) if moment else default


def _span(track: Track) -> str:
    return f"from t = {track.origin + track.t[0]:.3f} s to {track.origin + track.t[-1]:.3f} s"
