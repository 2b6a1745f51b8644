"""From samples to intervals, and from the filter's estimates back to one attitude for each row."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from imuq.blocks import Floats, Stage
from imuq.integrators.fusion.bilinear import multiply
from imuq.integrators.fusion.filter import Filter
from imuq.integrators.fusion.intervals import Preintegrator, Records, unpack
from imuq.integrators.fusion.model import GYRO_BIAS, GYRO_ERRORS, HEADING, Estimate
from imuq.integrators.fusion.opening import Opening
from imuq.integrators.fusion.presence import Presence
from imuq.integrators.fusion.scalars import Quaternion, product
from imuq.integrators.fusion.strapdown import Steps, Strapdown
from imuq.report import Report
from imuq.rotation import IDENTITY, between_worlds, conjugate, from_rotvec
from imuq.samples import Samples
from imuq.settings.tracking import TrackSettings
from imuq.track import Track

NODE = np.dtype(
    [("q", float, 4), ("gyro_errors", float, 12), ("slip", float, 3), ("sigma", float, 2)]
)
"""An estimate, as the rows up to the next one need it: strapdown frame to world; b and S; a further
rate at which the frame turns, in rad/s about its own axes; the spreads of tilt and heading."""


class Setup:
    """What the settings mean for the filter, which works in north-west-up."""

    def __init__(self, settings: TrackSettings, start: Floats | None, report: Report) -> None:
        self.with_mag = settings.fuse == "9d"
        self.start = start
        self._report = report
        # Without north, yaw 0 is the x axis of any world, and only the vertical can differ.
        world = "nwu" if settings.world == "enu" and not self.with_mag else settings.world
        to_world = between_worlds("nwu", world)
        self.to_world, self.from_world = _quaternion(to_world), _quaternion(conjugate(to_world))

        sensors = "gravity and magnetic north" if self.with_mag else "gravity"
        smoothed = ", smoothed" if settings.smooth else ""
        report.state("fusion", f"{sensors}{smoothed}, in {settings.world}")
        if settings.method not in ("euler", "coning"):
            report.hint(
                "fusion method",
                f"--method {settings.method} has no effect with --fuse",
                "Fusion always integrates by the coning rule.",
            )

    def new_filter(self) -> Filter:
        """A filter that has seen nothing."""
        start = _quaternion(IDENTITY if self.start is None else self.start)
        return Filter(product(self.from_world, start), self.start is not None, self.with_mag)

    def conclude(self, kalman: Filter) -> None:
        """Report what the filter has found by the end of the stream."""
        x, y, z = np.degrees(kalman.estimate.values[GYRO_BIAS])
        self._report.state("fused bias", f"{x:z.3f}, {y:z.3f}, {z:z.3f} °/s at the end")
        if kalman.compass.mostly_disturbed:
            self._report.warn(
                "magnetic field",
                "the magnetic field is disturbed for most of the time, so the heading may be wrong",
                "Calibrate the magnetometer, check that its axes are the gyro's, or use --fuse 6d.",
            )

    def nodes(self, estimates: Iterable[Estimate]) -> Records:
        """An array of NODE."""
        return np.array([self._node(estimate) for estimate in estimates], NODE)

    def _node(self, estimate: Estimate) -> tuple[object, ...]:
        variances = estimate.tilt_variance, estimate.covariance.item(HEADING, HEADING)
        sigma = [min(math.sqrt(max(variance, 0.0)), math.pi) for variance in variances]
        q = product(self.to_world, estimate.attitude)
        return q, estimate.values[GYRO_ERRORS], 0.0, sigma


def _quaternion(q: Floats) -> Quaternion:
    w, x, y, z = q.tolist()
    return w, x, y, z


class Rows:
    """Gives each row the attitude node × exp(−Σ R (b + S ω) dt) × strapdown attitude.

    The node is the latest at or before the row, and the sum runs from there.
    """

    def __init__(self, with_sigma: bool) -> None:
        self._with_sigma = with_sigma
        self._node = np.zeros(1, NODE)
        self._turned = np.zeros((1, 3))

    def track(self, steps: Steps, new_nodes: Records) -> Track:
        """`new_nodes` has one node for each row that closes an interval."""
        nodes = np.concatenate([self._node, new_nodes]) if len(new_nodes) else self._node
        latest = steps.closes.cumsum()
        errors = nodes["gyro_errors"][latest]
        gain = errors[:, 3:].reshape(-1, 3, 3)
        excess = errors[:, :3] + np.einsum("nij,nj->ni", gain, steps.gyro)
        rates = nodes["slip"][latest] - np.einsum("nij,nj->ni", steps.axes, excess)
        turned = (rates * steps.dt[:, None]).cumsum(axis=0)
        turned -= np.concatenate([-self._turned, turned[steps.closes]])[latest]
        self._node, self._turned = nodes[-1:], turned[-1:]

        q = multiply(multiply(nodes["q"][latest], from_rotvec(turned)), steps.q)
        sigma = nodes["sigma"][latest] if self._with_sigma else None
        return Track(steps.t, steps.origin, steps.marks, q=q, sigma=sigma)


class Fusion(Stage[Samples, Track]):
    """The filter as a stage. Every row comes out at once, and uses no later sample."""

    def __init__(
        self, settings: TrackSettings, report: Report, start: Floats | None = None
    ) -> None:
        self._setup = Setup(settings, start, report)
        self._strapdown = Strapdown(self._setup.with_mag)
        self._preintegrator = Preintegrator()
        self._presence = Presence(self._setup.with_mag, report)
        self._filter = self._setup.new_filter()
        self._rows = Rows(settings.uncertainty)
        self._opening = Opening(self._setup.with_mag)

    def push(self, block: Samples) -> Track:
        self._presence.check_columns(block)
        steps = self._strapdown.push(block)
        resting = [self._filter.resting]
        estimates = self._estimates(self._preintegrator.push(steps), resting)
        track = self._rows.track(steps, self._setup.nodes(estimates))
        if self._setup.start is not None or self._opening.over:
            return track
        q = multiply(np.array([self._setup.from_world]), track.q)
        q = self._opening.correct(steps, q, np.array(resting)[steps.closes.cumsum()])
        return replace(track, q=multiply(np.array([self._setup.to_world]), q))

    def _estimates(self, records: Records, resting: list[bool]) -> Iterable[Estimate]:
        for interval in unpack(records):
            self._presence.observe(interval)
            self._filter.step(interval)
            resting.append(self._filter.resting)
            yield self._filter.estimate

    def flush(self) -> None:
        self._presence.finish()
        self._setup.conclude(self._filter)
