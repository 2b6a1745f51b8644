"""The orientation error of a track against a reference.

The error is the world-frame rotation e = q q_ref*. It splits into a turn about the vertical and a
tilt about a horizontal axis (Laidig, Caruso, Cereatti and Seel, "BROAD", Data 6(7), 2021):

    total = 2 acos |w|,  heading = 2 atan(z / w),  inclination = 2 acos √(w² + z²).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from imuq import rotation
from imuq.analysis.time_offset import find_offset
from imuq.errors import ImuqError
from imuq.options import ALIGNMENTS, CompareSettings, Moment
from imuq.report import Report
from imuq.rotation import IDENTITY, angle_between, conjugate, from_rotvec, multiply, normalize
from imuq.rotation.representations import shortest
from imuq.sampling import Sampling
from imuq.stream import BLOCK_ROWS, Floats, Mark
from imuq.track import SAME_TIME, Track, interpolate, reframed, rising

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ERRORS = ("total", "heading", "inclination")
JSON_VERSION = 1
SIMILAR_STEPS = 1.01  # The reference is sparser if its sample interval is longer by this factor.
NOTABLE_ERROR = math.radians(2)  # rad RMS. With less, no other frames are suggested.
# Other frames are suggested if they leave only this share. Of a steady drift they leave half.
MAX_REMAINING = 0.35
MIN_ROTATION = math.radians(1)  # rad RMS about a second axis, which determines the mounting.
OUTLIER = math.radians(30)  # A row is left out of a fit if its error is so far above the median.
LITTLE_OVERLAP = 0.1  # Of the shorter track's duration.


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two tracks at the same times, on the reference's clock, and the errors between them."""

    track: Track  # After alignment.
    reference: Track
    total: Floats  # rad, for each row, as are the next two.
    heading: Floats  # Positive where the track is turned about world +z from the reference.
    inclination: Floats
    align: str  # The --align mode: a key of ALIGNMENTS.
    offset: float  # Seconds that were added to the track's times.
    # Set only with `--align fit`, which rotates the reference into the track's frames instead.
    frames: "Frames | None" = None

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
            **({"fit": self.frames.to_dict()} if self.frames else {}),
        }


def _statistics(t: Floats, error: Floats) -> dict[str, float]:
    """The RMS, largest and final |error| in degrees, and its drift in °/min, from s and rad."""
    minutes = (t - t.mean()) / 60
    in_radians = {
        "rms_deg": np.sqrt(np.mean(error**2)),
        "max_deg": np.abs(error).max(),
        "final_deg": abs(error[-1]),
        "drift_deg_per_min": minutes @ np.unwrap(error) / (minutes @ minutes),
    }
    return {name: math.degrees(value) for name, value in in_radians.items()}


def compare_tracks(
    track: Track, reference: Track, settings: CompareSettings, report: Report, inverse: bool = False
) -> Comparison:
    """Shift and align the track as the settings ask, and return its errors against the reference.
    They are taken at the rows of the sparser track, interpolating the denser one by slerp.
    `inverse` is whether the reference was read with `--invert`; it affects only the advice."""
    track, reference = _usable(track), _usable(reference)
    origin_shift = reference.origin - track.origin  # Each track's `t` counts from its origin, s.
    if settings.offset == "auto":
        shift = find_offset(track, reference, report)
    else:
        shift = _locate("--offset", str(settings.offset).lstrip("+"), origin_shift, 0.0, 0.0)
    shifted = replace(track, t=track.t + shift, origin=reference.origin)
    track, reference = _at_shared_times(shifted, reference, settings, report)
    _suggest_frames(track.q, reference.q, settings.align, inverse, report)
    frames = fit_frames(track.q, reference.q) if settings.align == "fit" else None
    if frames:
        reference = reframed(reference, frames.world, frames.mount)
        if not frames.determined:
            report.warn(
                "frames",
                "the motion does not separate the mounting from the world's rotation, "
                "so the smallest mounting that fits was taken",
                "The errors hold. To find the mounting, record turns about two axes or more.",
            )
    else:
        track = reframed(track, _alignment(track.q, reference.q, settings.align))
    total, heading, inclination = error_angles(track.q, reference.q)
    if np.median(inclination) > np.pi / 2:
        remedy = "If their worlds or axes differ, use `imuq convert` with --world or --axes first."
        report.warn("upside down", "the track is upside down against the reference", remedy)
    offset = origin_shift + shift
    return Comparison(track, reference, total, heading, inclination, settings.align, offset, frames)


def error_angles(q: Floats, reference: Floats) -> tuple[Floats, Floats, Floats]:
    """The total, signed heading and inclination error, in rad, between (n, 4) quaternions."""
    w, x, y, z = shortest(multiply(q, conjugate(reference))).T
    tilt = np.hypot(x, y)
    total, heading = 2 * np.arctan2(np.hypot(tilt, z), w), 2 * np.arctan2(z, w)
    return total, heading, 2 * np.arctan2(tilt, np.hypot(w, z))


def _usable(track: Track) -> Track:
    """The finite rows whose time rises, with timestamp jumps marked as gaps. Raises if under 2."""
    if not (finite := np.isfinite(track.t + track.q.sum(axis=1))).all():
        track = track[finite]
    if len(track := rising(track)) < 2:
        raise ImuqError("A track has fewer than two rows", "Give tracks that last some time.")
    steps = np.diff(track.t, prepend=track.t[0])
    return track.mark(Mark.GAP, steps > Sampling.of(track.t).jump_threshold)


def _alignment(q: Floats, reference: Floats, align: str) -> Floats:
    """The quaternion that rotates the track's world to match the reference in the first attitude
    (`start`), the first heading (`heading`) or the heading's circular mean (`mean-heading`)."""
    if align == "none":
        return IDENTITY
    if align == "start":
        return multiply(reference[0], conjugate(q[0]))
    rows = slice(1 if align == "heading" else None)
    _, heading, _ = error_angles(q[rows], reference[rows])
    return from_rotvec([0, 0, -np.angle(np.exp(1j * heading).sum())])


@dataclass(frozen=True, eq=False)
class Frames:
    """The two constant quaternions in track = world · reference · mount."""

    world: Floats
    mount: Floats
    determined: bool  # Whether the motion turns about enough axes to separate the two.

    def apply(self, reference: Floats) -> Floats:
        """world · reference · mount: the reference's quaternions in the track's frames."""
        return multiply(multiply(self.world, reference), self.mount)

    def to_dict(self) -> dict[str, Any]:
        """`world` and `mount` as roll, pitch and yaw in degrees, for `--json`."""
        world, mount = np.degrees(rotation.to_euler([self.world, self.mount])).tolist()
        return {"mount_deg": mount, "world_deg": world, "determined": self.determined}


def fit_frames(q: Floats, reference: Floats) -> Frames:
    """Fit q ≈ world · reference · mount, then refit without outliers, as where markers swap."""
    q, reference = _thinned(q), _thinned(reference)
    errors = angle_between(q, _least_squares(q, reference).apply(reference))
    near = errors <= np.median(errors) + OUTLIER
    return _least_squares(q[near], reference[near])


def _least_squares(q: Floats, reference: Floats) -> Frames:
    """The world rotation W and mounting M that maximise Σ q · (W r M) over the rows q and r (the
    reference). The sum is a bilinear form in W and M, so its leading singular vectors solve it. As
    ±q are one attitude, each row's sign is chosen first: (q · q′)(r · r′) is positive for two rows
    of consistent sign, so the leading eigenvector of those products gives the signs."""
    pairs = np.einsum("ni,nj->nij", q, reference).reshape(-1, 16)
    signs = np.sign(pairs @ np.linalg.eigh(pairs.T @ pairs)[1][:, -1])
    basis = np.eye(4)
    products = multiply(multiply(basis[:, None, None], basis[:, None]), basis)  # [W, r, M, q]
    form = np.einsum("ij,wjmi->wm", (signs @ pairs).reshape(4, 4) / len(q), products)
    _, scores, mounts = np.linalg.svd(form)
    # A score is the mean cosine of half the error. Of near-best mountings, take the smallest.
    near_best = mounts[scores > scores[0] - max(1 - scores[0], MIN_ROTATION**2 / 2)]
    nearest = near_best[:, 0] @ near_best  # The identity, projected onto their span.
    mount = normalize(nearest) if len(near_best) > 1 and nearest @ nearest > 1e-6 else mounts[0]
    return Frames(normalize(form @ mount), mount, len(near_best) == 1)


def _thinned(rows: Floats) -> Floats:
    """Every k-th row, so that at most BLOCK_ROWS are left."""
    return rows[:: len(rows) // BLOCK_ROWS + 1]


def _suggest_frames(
    q: Floats, reference: Floats, align: str, inverse: bool, report: Report
) -> None:
    """Warn if inverting the reference, `--align fit` or both would remove most of the error.
    `inverse` is whether the reference was already read with `--invert`."""
    q, reference = _thinned(q), _thinned(reference)

    def rms_error(align: str, reference: Floats) -> float:
        """The RMS angle, in rad, between q and this reference after this mode of alignment."""
        if align == "fit":
            moved = fit_frames(q, reference).apply(reference)
        else:
            moved = multiply(conjugate(_alignment(q, reference, align)), reference)
        return float(np.sqrt(np.mean(angle_between(q, moved) ** 2)))

    if (current := rms_error(align, reference)) < NOTABLE_ERROR:
        return
    errors = {  # By (whether the reference is inverted, whether the frames are fitted).
        (True, False): rms_error(align, conjugate(reference)),
        (False, True): rms_error("fit", reference),
        (True, True): rms_error("fit", conjugate(reference)),
    }
    best = min(errors.values())
    if best > MAX_REMAINING * current:
        return
    # Of those that do about as well, the one with the fewest free parameters.
    invert, fit = next(
        key for key, rms in errors.items() if rms <= min(2 * best + 1e-4, MAX_REMAINING * current)
    )
    way = "body to world" if inverse else "world to body"
    causes = [f"runs from {way}"] * invert + ["has another mounting or another world"] * fit
    options = ["--invert"] * (invert and not inverse) + ["--align=fit"] * fit
    words = " and ".join([*options, "no --invert"]) if invert and inverse else " ".join(options)
    report.warn(
        "reference frames",
        f"the reference seems to be one that {' and '.join(causes)}",
        f"With {words} the error is {math.degrees(errors[invert, fit]):.2f}° RMS, "
        f"not {math.degrees(current):.2f}°.",
        options=options,
    )


def _at_shared_times(
    track: Track, reference: Track, settings: CompareSettings, report: Report
) -> tuple[Track, Track]:
    """Resample both tracks at those times of the sparser one that both cover, within --start to
    --end. Raises if fewer than two are left, and warns if the tracks overlap only a little."""
    overlap = min(track.t[-1], reference.t[-1]) - max(track.t[0], reference.t[0])
    ranges = f"the track runs {_time_range(track)} and the reference {_time_range(reference)}"
    if overlap <= 0:
        problem = f"The tracks share no time: {ranges}"
        raise ImuqError(problem, "Give --offset auto, or the seconds to add to the track's times.")
    if overlap < LITTLE_OVERLAP * min(np.ptp(track.t), np.ptp(reference.t)):
        message = f"the tracks share only {overlap:.3f} s: {ranges}"
        report.warn("little overlap", message, "If their clocks differ, give --offset auto.")
    track_step, reference_step = (Sampling.of(each.t).interval for each in (track, reference))
    t = reference.t if reference_step > SIMILAR_STEPS * track_step else track.t
    clock = reference.origin, max(track.t[0], reference.t[0])  # The origin and first shared time.
    start = _locate("--start", settings.start, *clock, -math.inf)
    end = _locate("--end", settings.end, *clock, math.inf)
    t = interpolate(track, t[(t >= start - SAME_TIME) & (t <= end + SAME_TIME)]).t
    if len(resampled := interpolate(reference, t)) < 2:
        remedy = "Check --start and --end, which are on the reference's clock, and look for gaps."
        raise ImuqError(f"Fewer than two rows are left to compare: {ranges}", remedy)
    return interpolate(track, resampled.t), resampled


def _locate(
    option: str, value: str | float | None, origin: int, first: float, default: float
) -> float:
    """An option's time in s after `origin` (`+T` gives `first` + T); `default` if not given."""
    moment = Moment.parse(option, value)
    return moment.locate(origin, first) if moment else default


def _time_range(track: Track) -> str:
    """A track's first and last time, as text."""
    return f"from t = {track.origin + track.t[0]:.3f} s to {track.origin + track.t[-1]:.3f} s"


def summarize(comparison: Comparison) -> dict[str, str]:
    """The printed summary, as label → text: what was compared and how, then a table of errors."""
    figures = comparison.to_dict()
    lines = {
        "compared": f"{figures['samples']:,} rows in {figures['duration_s']:.3f} s",
        "aligned": ALIGNMENTS[comparison.align],
    }
    if comparison.offset:
        lines["offset"] = f"{comparison.offset:+z.4f} s, added to the track's times"
    if fit := figures.get("fit"):
        mount, world = (",".join(f"{a:z.2f}" for a in fit[k]) for k in ("mount_deg", "world_deg"))
        lines["mounting"] = f"--mount={mount} (the track's sensor on the reference's body)"
        lines["world"] = f"{world} (roll, pitch and yaw of the reference's world in the track's)"
    lines[""] = "".join(f"{title:>10} " for title in ("RMS", "max", "final")) + f"{'drift':>10}"
    for name in ERRORS:
        *angles, drift = figures[name].values()
        lines[name] = "".join(f"{angle:10.3f}°" for angle in angles) + f"{drift:+z10.3f}°/min"
    return lines


def plot_comparison(
    comparison: Comparison,
    target: str | Path | None,
    names: Iterable[str] = ("track", "reference"),
) -> "Figure":
    """Save the picture of a comparison, or show it if the target is None."""
    from imuq.writers.plots.pictures import draw_comparison

    tracks = zip(names, (comparison.track, comparison.reference), strict=True)
    errors = {name: getattr(comparison, name) for name in ERRORS}
    return draw_comparison(tracks, errors, target)
