"""The functions that `imuq` exports: options as keywords, and findings as Python warnings."""

import logging
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from imuq import pipeline
from imuq.analysis.comparison import compare_tracks
from imuq.errors import ImuqWarning, UsageError, printable
from imuq.integrators.frames import Mounting, from_degrees, rotated
from imuq.options import (
    FOR_TRACKS,
    WORLDS,
    CompareSettings,
    FrameSettings,
    OutputSettings,
    PlotSettings,
    ReadSettings,
    TrackReadSettings,
    TrackSettings,
    is_level,
    kind_for,
    one_of,
)
from imuq.pipeline import build, draw, load_track, open_log, samples_of, save_track, track_of
from imuq.readers.decisions import Decisions, Timing
from imuq.readers.formats.arrays import array_table, as_readings, frame_table
from imuq.readers.log import Log, as_recording, read_samples
from imuq.report import Report
from imuq.rotation import conjugate
from imuq.samples import SENSORS, Samples, Source
from imuq.sampling import ESTIMATION_ROWS, Sampling
from imuq.stream import Floats, Mark
from imuq.track import Track, inverted
from imuq.units import RAD_S
from imuq.writers.plots.overview import Overview

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


# The reading options that still mean something once samples are in SI units.
FOR_SAMPLES = {"axes", "accel_axes", "mag_axes", "mount", "timing", "max_gap", "strict"}


def refuse_others(options: dict[str, Any]) -> None:
    """Raise TypeError if any keyword is left, after the known options have been removed."""
    if options:
        raise TypeError(f"Unknown option {next(iter(options))!r}. docs/api.md lists the options.")


@contextmanager
def reporting(strict: bool = False) -> Iterator[Report]:
    """Yield a new Report. On a normal exit, log its summary and hints, and issue its warnings as
    ImuqWarnings at the user's call; with `strict`, any warning then raises ImuqError."""
    report = Report()
    yield report
    _log_summary(report)
    for finding in report.warnings.values():
        warnings.warn(str(finding), ImuqWarning, stacklevel=4)
    if strict:
        report.require_clean()


def _log_summary(report: Report) -> None:
    """Send the summary lines and the hints to the `imuq` logger, at level INFO."""
    for text in (*map(": ".join, report.facts.items()), *report.hints.values()):
        logging.getLogger("imuq").info("%s", printable(str(text)))


def read_log(path: str | os.PathLike[str], **options: Any) -> Samples:
    """All the samples of a log, in SI units, with the clock repaired.

    The options are the commands' reading options, such as `rate=100` or `gyro_unit="deg/s"`.
    """
    reading = ReadSettings.pop_from(options)
    refuse_others(options)
    with reporting(reading.strict) as report, open_log(os.fspath(path), reading, report) as log:
        blocks, source = samples_of(log, reading, report), log.decisions.source.remapped(reading)
        if source.mount:
            blocks = Mounting(source, "enu", report).run(blocks)
        return Samples.join(list(blocks))


def integrate(
    data: "ArrayLike | pandas.DataFrame | Samples | str | os.PathLike[str]",
    t: ArrayLike | None = None,
    **options: Any,
) -> Track:
    """The track of (n, 3) rates, a DataFrame, Samples, or the log at a path.

    Rates are in rad/s, at times `t` in seconds or at `rate=` Hz; `accel=` and `mag=` take arrays of
    the same shape. The other options are those of `imuq integrate`, such as `gyro_unit="deg/s"`,
    `bias="auto"` or `fuse="6d"`.
    """
    tracking = TrackSettings.pop_from(options)
    is_table = isinstance(data, str | os.PathLike | Samples) or hasattr(data, "iloc")  # pandas.
    if is_table and t is not None:
        raise UsageError("t goes with an array of rates", "Name a table's time column with time=.")
    sensors = {} if is_table else {name: options.pop(name, None) for name in ("accel", "mag")}
    if isinstance(data, Samples):
        reading = ReadSettings(**{key: options.pop(key) for key in FOR_SAMPLES & options.keys()})
    else:
        reading = ReadSettings.pop_from(options)
    refuse_others(options)
    with reporting(reading.strict) as report:
        if isinstance(data, str | os.PathLike):
            with open_log(os.fspath(data), reading, report, fuse=tracking.fuse) as log:
                return Track.join(list(track_of(log, reading, tracking, report)))
        if isinstance(data, Samples):
            log, max_rows = _given_samples(data), len(data)
        elif is_table:
            frame: Any = data
            table, decisions = as_recording(frame_table(frame), reading, report)
            log, max_rows = read_samples(table, reading, report, decisions), len(frame)
        else:
            gyro = as_readings("gyro", data)
            log = read_samples(array_table(t, {"gyro": gyro, **sensors}), reading, report)
            max_rows = len(gyro)
        return Track.gather(track_of(log, reading, tracking, report), max_rows)


def _given_samples(samples: Samples) -> Log:
    """Validate a caller's Samples, and wrap them as a Log: blocks, and how to process them. If imuq
    read them (`source` is set), the clock is not repaired again, and any mount is undone."""
    t = np.asarray(samples.t, np.float64)
    if not len(t):
        raise UsageError("There are no samples", "Give at least one.")
    sensors: dict[str, Any] = {
        name: as_readings(name, values, len(t))
        for name in SENSORS
        if (values := getattr(samples, name)) is not None
    }
    if not math.isfinite(t[0] + sensors["gyro"][0].sum()):
        _require_a_finite_row(t, sensors["gyro"])
    decisions = Decisions(
        sparse_accel=True,
        source=replace(samples.source or Source(), gyro_unit=RAD_S),
        sampling=Sampling.of(t[:ESTIMATION_ROWS]),
        timing=Timing.REPAIRED if samples.source else Timing.STAMPED,
    )
    blocks = replace(samples, t=t, **sensors).split()
    if decisions.source.mount:  # Checks and corrections are in the sensor's axes.
        undo = conjugate(from_degrees("--mount", decisions.source.mount))
        blocks = (rotated(block, undo) for block in blocks)
    return Log(decisions, (replace(block, gyro=np.asfortranarray(block.gyro)) for block in blocks))


def _require_a_finite_row(t: Floats, gyro: Floats) -> None:
    """Raise unless some row has a finite time and finite rates."""
    if not np.isfinite(t + gyro.sum(axis=1)).any():
        raise UsageError("A time or a rate is not finite", "Leave such samples out.")


class Integrator:
    """Follows a sensor that your own code reads, in seconds, rad/s and m/s².

    The attitude is held across a pause of over `max_gap` seconds, by default 1. The other options
    are the integration options of `imuq live`, such as `bias="auto"` or `fuse="9d"`."""

    def __init__(
        self,
        *,
        max_gap: float | None = None,
        mount: str | Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        reading = ReadSettings(max_gap=max_gap, mount=mount)
        tracking = TrackSettings.pop_from(options)
        refuse_others(options)
        self._report = Report(listener=lambda found: warnings.warn(str(found), ImuqWarning, 2))
        decisions = Decisions(sparse_accel=True)
        self._stages = build(decisions, reading, tracking, self._report, live=True)
        self._last_time = -math.inf  # Of the last accepted sample, in s.
        self._zero_next = False  # Whether to zero the attitude at the next sample.
        # If the options use a sensor and `update` gets no reading of it, NaNs are filled in.
        uses_both = tracking.fuse == "9d" or tracking.bias_choice == "auto"
        needs = tracking.fuse, tracking.acceleration, tracking.starts_level, is_level(reading.mount)
        self._uses_accel = uses_both or any(needs)  # Each of those options needs the accelerometer.
        self._uses_mag = uses_both

    def update(
        self,
        t: ArrayLike,
        gyro: ArrayLike,
        accel: ArrayLike | None = None,
        mag: ArrayLike | None = None,
    ) -> Track:
        """Integrate one sample or several (s, rad/s, m/s²), and return the track rows now ready.

        That is a row for each, except that `rk4`, `magnus` and `initial="level"` wait for a few
        later samples. If the input is rejected with an error, the state is unchanged."""
        times = np.array(t, np.float64, ndmin=1)
        rates = as_readings("gyro", gyro, len(times)).copy()
        if times.shape != (len(rates),):
            raise UsageError(f"t has shape {times.shape}", "Give one time for each rate.")
        if not len(times):
            return _joined(())
        accel = _readings_or_nan("accel", accel, self._uses_accel, len(times))
        mag = _readings_or_nan("mag", mag, self._uses_mag, len(times))
        block = Samples(times, gyro=rates, accel=accel, mag=mag)
        first = times.item(0)
        if len(times) == 1 and self._last_time <= first and math.isfinite(first + sum(block.peaks)):
            self._last_time = first  # Fast path: one finite sample, in time order.
        else:
            self._last_time = self._checked_last_time(block)
        if self._zero_next:
            block, self._zero_next = block.mark(Mark.ZERO, slice(1)), False
        return _joined(self._stages.push(block))

    def zero(self) -> None:
        """Make attitudes relative to the next sample's, as the key z does in `imuq live`."""
        self._zero_next = True

    def _checked_last_time(self, block: Samples) -> float:
        """The block's last finite time, in s. Raises if no row is finite or time goes backwards."""
        _require_a_finite_row(block.t, block.gyro)
        times = block.t[np.isfinite(block.t)]
        if (fall := -np.diff(times, prepend=self._last_time).min()) > 0:
            raise UsageError(f"t goes back by {fall:g} s", "Give times that rise.")
        return float(times[-1])

    def finish(self) -> Track:
        """End the stream, log its summary and hints, and return the rows that were waiting."""
        rows = _joined(self._stages.flush())
        _log_summary(self._report)
        return rows


def _readings_or_nan(name: str, values: ArrayLike | None, used: bool, count: int) -> Floats | None:
    """A (count, 3) copy of `values`. Without values: NaNs if the sensor is `used`, else None."""
    if values is None:
        return np.full((count, 3), np.nan) if used else None
    return as_readings(name, values, count).copy()


def _joined(blocks: Iterable[Track]) -> Track:
    """The blocks as one track, which is empty if there are none."""
    tracks = list(blocks) or [Track(np.empty(0), q=np.empty((0, 4)))]
    return Track.join(tracks) if len(tracks) > 1 else tracks[0]


def read_track(path: str | os.PathLike[str], **options: Any) -> Track:
    """Read an orientation file, with the reading options of `imuq convert`, like `invert=True`."""
    accepted = {*FOR_TRACKS, "mount"} & options.keys()
    reading = TrackReadSettings(**{key: options.pop(key) for key in accepted})
    refuse_others(options)
    with reporting(reading.strict) as report:
        return load_track(os.fspath(path), reading, report)


def write_track(
    track: Track | Mapping[str, Track], path: str | os.PathLike[str], **options: Any
) -> None:
    """Write a track file, whole or not at all, with the output options of `imuq convert`.

    `relative_to=` takes a Track. An OpenSim file may hold several tracks, given by name.
    """
    if "at" in options:
        raise UsageError("To write at chosen times, write track.resample(at=times).")
    options.setdefault("to", kind_for(os.fspath(path)))
    if (other := options.get("relative_to")) is not None:
        options["relative_to"] = "the other track"  # The settings hold only a label for it.
    writing, frames = OutputSettings.pop_from(options), FrameSettings.pop_from(options)
    refuse_others(options)
    named = {Path(path).stem: track} if isinstance(track, Track) else track
    if len(named) != 1 and not (named and writing.to == "opensim"):
        problem = f"There are {len(named)} tracks"
        raise UsageError(problem, "Only an OpenSim file holds more than one.")
    if isinstance(other, str | os.PathLike):
        other = read_track(other)
    with reporting() as report:
        sensors = []  # (name, blocks in the output frame) for each track.
        for name, each in named.items():
            other_blocks = None if other is None else other.split()
            sensors.append(
                (name, pipeline.in_frames(each.split(), frames, other_blocks, writing, report))
            )
        save_track(sensors[0][1], os.fspath(path), writing, report, sensors=sensors)


def compare(
    track: Track, reference: Track, *, invert: bool = False, **options: Any
) -> dict[str, Any]:
    """The error of `track` against `reference`, as the dict that `imuq compare --json` prints.
    `invert` conjugates the reference first. The other options are align, offset, start and end."""
    settings = CompareSettings.pop_from(options)
    refuse_others(options)
    with reporting() as report:
        reference = inverted(reference) if invert else reference
        return compare_tracks(track, reference, settings, report, invert).to_dict()


def plot(
    tracks: Track | Mapping[str, Track],
    path: str | os.PathLike[str] | None = None,
    *,
    world: str = "enu",
    **options: Any,
) -> "Figure":
    """Draw a track, or several by name, as `imuq plot` does: into a file, or else a window."""
    one_of("--world", world, WORLDS)
    settings = PlotSettings.pop_from(options)
    refuse_others(options)
    named = {"track": tracks} if isinstance(tracks, Track) else tracks
    overviews = [Overview.of(track.split(), name, settings) for name, track in named.items()]
    return draw(overviews, None if path is None else os.fspath(path), settings, world)
