"""The checks that follow a stream to its end: of its samples, and of the track that they give."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from imuq.checks.accel_mag import CHECKS, Verdict
from imuq.checks.gyro import Hearing
from imuq.consistency.gravity import Witness
from imuq.consistency.windows import Sampler, Spans
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.cleaning import Feed, StepCheck, frozen_row
from imuq.report import Finding, Report
from imuq.rotation import rotate
from imuq.rotation.algebra import length
from imuq.samples import Samples, Source
from imuq.stream import Floats, Observer, Stage, Watch
from imuq.track import Track
from imuq.units import DEGREE

Stages = list[Stage[Any, Any]]

LIVE_SPANS = 24
"""A live run keeps all of so many latest spans. It is heard on news, and as its length doubles."""
LIVE_INTERVAL = 3
"""Between looks for news, in spans, which come one a second."""
NOTABLE_DRIFT = 1 * DEGREE
MOST_STRAY = 5 * DEGREE
NEAR_THE_POLE = math.sin(75 * DEGREE)
SENSOR_FAULTS = (
    *("accel unit", "accel offset", "accel clipping", "no gravity"),
    *("mag axes", "mag offset", "mag disturbed", "frozen mag"),
)
"""Warnings where the track rests on that sensor, and otherwise hints."""


def checks(
    feed: Feed, reading: ReadSettings, tracking: TrackSettings | None, report: Report, live: bool
) -> tuple[Stages, Stages]:
    """The stages that watch the corrected samples, and those that watch their track."""
    judge = Judge(feed, reading, tracking, report, live)
    on_samples: Stages = [Watch(StepCheck(feed.cadence, report), judge)]
    if not tracking:
        return on_samples, []
    return on_samples, [
        TrackCheck(judge, feed.source.remapped(reading), feed.z_down, tracking, report)
    ]


class Judge(Observer[Samples]):
    """Gathers spans, and tells the report of the verdict on them."""

    def __init__(
        self,
        feed: Feed,
        reading: ReadSettings,
        tracking: TrackSettings | None,
        report: Report,
        live: bool = False,
    ) -> None:
        self._flicker = 1.5 * feed.resolution
        self.sampler = Sampler(
            feed.cadence.step, LIVE_SPANS * live, self._look_for_freeze, self._flicker
        )
        self.verdict = Verdict()
        self.feels = False
        """Whether there is an accelerometer."""
        self._feed, self._reading, self._tracking = feed, reading, tracking
        self._report, self._live = report, live
        self._duration = 0.0
        self._first: float | None = None
        self._heard, self._looked = 0, 1 - LIVE_INTERVAL
        """The count of spans at the last hearing, and at the last look for news."""
        self._patience = LIVE_INTERVAL / 2
        """News that goes on and on, as a multirotor's does, is heard less and less often."""
        self._told: set[str] = set()

    def observe(self, block: Samples) -> None:
        self._first = block.t.item(0) if self._first is None else self._first
        self._duration = block.t.item(-1) - self._first
        self.feels |= block.accel is not None
        self.sampler.observe(block)
        if self._live and (count := self.sampler.count) >= self._looked + LIVE_INTERVAL:
            self._looked, news = count, _is_news(self.sampler.spans(count - LIVE_SPANS))
            if count >= self._heard + (self._patience if news else self._heard):
                self._heard = count
                self._hear(self.sampler.spans(), final=False)
                self._patience = min(2 * self._patience, LIVE_SPANS)
            if not news:
                self._patience = LIVE_INTERVAL / 2

    def conclude(self) -> None:
        if self._first is None:
            return
        self.sampler.conclude()
        verdict = self._hear(self.sampler.spans(), final=True)
        self._report.figures |= {"gravity": verdict.gravity, "unchecked": verdict.unchecked}
        if verdict.gravity and abs(verdict.gravity["scale"] - 1) < 0.1 and not self._live:
            self._report.warnings.pop("time unit", None)  # The clock's unit is a part of the scale.
        tracking = self._tracking
        if verdict.bias is not None and tracking and not (tracking.bias or tracking.fuse):
            self._hint_at_bias(verdict.bias, verdict.bias_doubt)

    def _hear(self, spans: Spans | None, final: bool) -> Verdict:
        if (clock := self._report.warnings.get("time unit")) and clock.options:
            return Verdict(unchecked={"the sensors": "the unit of time comes first"})
        if spans and "frozen gyro" in self._told:
            spans = spans.take(spans.spread.max(axis=1) > max(self._flicker, 1e-9)) or None
        tracking = self._tracking or TrackSettings()
        verdict = self.verdict = Hearing(self._feed, self._reading, tracking).hold(spans)
        used = {
            "accel": bool(tracking.fuse or tracking.starts_level or tracking.acceleration),
            "mag": tracking.fuse == "9d",
        }
        for finding in verdict.faults:
            self._warn(finding)
        for sensor, finding in verdict.of_sensor:
            if used[sensor] and finding.kind != "mag offset":  # The filter learns that.
                self._warn(finding)
            else:
                verdict.hints.append(finding)
        self._report.hints.pop("gyro unit", None)
        for found in verdict.hints:
            if found.kind not in self._told and (final or found.kind == "gyro unit"):
                self._report.hint(found.kind, found.message, found.remedy, found.options)
        return verdict

    def _warn(self, found: Finding) -> None:
        if found.kind not in self._told:
            self._told.add(found.kind)
            self._report.warn(found.kind, found.message, found.remedy, options=found.options)

    def _look_for_freeze(self, rows: Samples) -> None:
        if "frozen gyro" not in self._told and (row := frozen_row(rows, self._flicker)) is not None:
            problem = f"the gyro freezes on one reading, from {rows.place(row)}"
            remedy = (
                "The track is suspect from there. Check the driver; --fuse 6d recovers the tilt."
            )
            self._warn(Finding("frozen gyro", problem, remedy))

    def _hint_at_bias(self, bias: Floats, doubt: float) -> None:
        size = math.hypot(*bias)
        if size > doubt and size * self._duration > NOTABLE_DRIFT:
            self._report.hint(
                "bias",
                f"the gyro reads {size / DEGREE:.2g} °/s where the sensor seems still, which "
                f"makes up to {size * self._duration / DEGREE:,.0f}° of drift here",
                "If it was still, add --bias auto.",
                ["--bias=auto"],
            )


def _is_news(spans: Spans | None) -> bool:
    """Whether the last spans turn far faster than those before, or otherwise than gravity."""
    if not spans:
        return False
    fresh, earlier = spans.take(slice(-LIVE_INTERVAL, None)), spans.gyro[:-LIVE_INTERVAL]
    if np.abs(fresh.gyro).max() > 3 * np.abs(earlier).max(initial=0):
        return True
    size = length(fresh.force).mean()
    witness = Witness.of(fresh, fresh.accel, size) if size > 0 else None
    return witness is not None and witness.has_room


class TrackCheck(Stage[Track, Track]):
    """Compares the track with gravity at the rests, and looks at how it stands."""

    RECENT_SECONDS = 0.25
    RECENT_ROWS = 16
    """A span is known some seconds after its rows have passed, so a few attitudes are kept."""

    def __init__(
        self, judge: Judge, source: Source, z_down: bool, tracking: TrackSettings, report: Report
    ) -> None:
        self._judge, self._tracking, self._report = judge, tracking, report
        self._mounted, self._z_down = bool(source.mount), z_down
        self._level = bool(tracking.fuse or tracking.starts_level)
        self._recent: deque[tuple[float, Floats]] = deque(maxlen=self.RECENT_ROWS)
        self._attitudes: dict[int, Floats] = {}
        """By the number of the span."""
        self._start: Floats | None = None
        self._due = -math.inf
        self._noted = -1
        """The number of the last span that the track has passed."""

    def push(self, block: Track) -> Iterator[Track]:
        if block.t.item(-1) >= self._due:
            self._start = block.q[0] if self._start is None else self._start
            self._due = block.t.item(-1) + self.RECENT_SECONDS
            if self._judge.feels:
                self._note(block)
        yield block

    def _note(self, block: Track) -> None:
        """Keep the attitude in each new span that the track has passed, and its last seconds."""
        times, first, now = self._judge.sampler.times, block.t.item(0), block.t.item(-1)

        def at(t: float) -> Floats:
            return block.q[block.t.searchsorted(t)].copy()

        for number in sorted(takewhile(self._noted.__lt__, reversed(times))):
            if (t := times[number]) > now:  # A broken span may have NaN, and is passed over.
                break
            self._noted = number
            if t >= first:
                self._attitudes[number] = at(t)
            elif self._recent and t >= self._recent[0][0]:
                self._attitudes[number] = min(self._recent, key=lambda row: abs(row[0] - t))[1]
        if len(self._attitudes) > 2 * len(times):
            self._attitudes = {n: q for n, q in self._attitudes.items() if n in times}
        for back in reversed(range(self.RECENT_ROWS)):
            if (t := now - back * self.RECENT_SECONDS) >= first:
                self._recent.append((t, at(t)))

    def flush(self) -> Iterator[Track]:
        if self._start is not None:
            self._conclude(self._start)
        yield from ()

    def _conclude(self, start: Floats) -> None:
        if self._recent:  # The last spans are known only now.
            t, q = self._recent[-1]
            self._note(Track(np.array([t]), q=q[None]))
        if self._level and not self._mounted:
            self._hint_at_pose(start)
        rests = self._judge.verdict.rests
        if rests := rests and rests.take(np.isin(rests.number, list(self._attitudes))):
            self._compare(rests)
        elif self._judge.feels:
            self._report.state("at rest", "no rest at which to check the track against gravity")
            self._report.figures["unchecked"]["track against gravity"] = CHECKS["bias"]

    def _compare(self, rests: Spans) -> None:
        tracking = self._tracking
        up = rotate([self._attitudes[n] for n in rests.number.tolist()], rests.force)
        up /= length(up)
        vertical = np.array([0, 0, -1 if tracking.world == "ned" else 1]) if self._level else up[0]
        strays = np.arccos((up @ vertical).clip(-1, 1))
        worst = int(strays.argmax())
        self._report.figures["stray_deg"] = strays[worst] / DEGREE
        text = f"the track strays from gravity by up to {strays[worst] / DEGREE:.1f}°"
        self._report.state("at rest", text)
        meant = [name for name in ("fuse", "bias", "calibration") if getattr(tracking, name)]
        if meant and np.percentile(strays, 80) > MOST_STRAY:
            remedy, options = "Run `imuq inspect` to look for a fault of the sensors.", []
            if not tracking.fuse:
                remedy, options = (
                    "--fuse 6d follows a changing bias, and holds the tilt.",
                    ["--fuse=6d"],
                )
            problem = f"{text} at the rest at {rests.place(worst)}, in spite of --{meant[0]}"
            self._report.warn("drift", problem, remedy, options=options)

    def _hint_at_pose(self, start: Floats) -> None:
        if self._tracking.has_start_pose:
            return
        attitudes = np.array([start, *self._attitudes.values()])
        if rotate(start, [0, 0, 1])[2] < -math.sqrt(0.5):
            ned = self._tracking.world == "ned"
            remedy = (
                "Unless the sensor was, find the way that its z axis points. "
                f"If {'up, drop' if ned else 'down, give'} --world ned. "
                f"If {'down' if ned else 'up'}, gravity has the opposite sign: "
                "give the opposite --accel-scale, such as -1."
            )
            options = ["--world=ned"] * (self._z_down and not ned)
            if options:
                remedy = "This logger's z axis points down: give --world ned."
            self._report.hint("upside down", "the track starts upside down", remedy, options)
        elif np.median(np.abs(rotate(attitudes, [1, 0, 0])[:, 2])) > NEAR_THE_POLE:
            self._report.hint(
                "gimbal lock",
                "the sensor's x axis is near the vertical, where roll and yaw leap (gimbal lock)",
                "The quaternions are right. If it is mounted so, give the body's axes with --axes, "
                "or --mount level.",
            )
