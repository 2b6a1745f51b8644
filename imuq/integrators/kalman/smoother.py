"""The Rauch–Tung–Striebel smoother, which improves each estimate with the later samples.

A backward pass can only correct what the forward pass had a large variance for, and adaptive noise
rises late. So the filter runs twice, both times knowing all the rests. The second run starts with
the iron that the first one found, and has its noise raised before each fault or burst of motion.

The backward pass needs three large matrices per interval. To save memory, the second run stores
checkpoints of the filter, and the backward pass replays one stretch at a time.
An interval is the time between two updates. A node is the estimate at its end, as a NODE record;
its `q` rotates the strapdown frame (that of the uncorrected, integrated gyro) to the world.
"""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np

from imuq.consistency.stationary import RestFinder, mark_rests
from imuq.integrators.kalman import strapdown
from imuq.integrators.kalman.filter import Filter
from imuq.integrators.kalman.model import ATTITUDE, Estimate, Prediction, tilt_and_heading
from imuq.integrators.kalman.noise import NoiseLevels, lookahead_levels
from imuq.integrators.kalman.strapdown import NO_RECORDS, Preintegrator, Records, Strapdown, unpack
from imuq.integrators.kalman.tracker import NODE, FusionSetup, Propagator, SensorCheck
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import conjugate, continuous, from_rotvec, multiply, to_euler, to_rotvec
from imuq.samples import Samples
from imuq.stream import Block, Floats, Mark, Mask, Tap
from imuq.track import Track

STRETCH = 256  # Intervals between copies of the filter.
RIDGE = 1e-12  # Added to a correlation matrix's diagonal, so that unused states can be inverted.


def smooth(
    blocks: Iterable[Samples], settings: TrackSettings, report: Report, start: Floats | None = None
) -> Iterator[Track]:
    """Yield the smoothed track. `blocks` is read twice; `start` is a first attitude, if known."""
    setup = FusionSetup(settings, start, report)
    intervals, still = _preintegrate(blocks, setup, report)
    if not len(intervals):
        return
    nodes = _smoothed_nodes(intervals, still, setup)
    _restore_start(nodes, setup)
    _set_frame_rates(nodes, intervals)
    propagator, first = Propagator(settings.uncertainty), 0
    for steps in map(Strapdown(setup.with_mag).push, filter(None, blocks)):
        count = int(steps.closes.sum())  # The intervals that end in this block.
        yield propagator.track(steps, nodes[first : first + count])
        first += count


def _preintegrate(
    blocks: Iterable[Samples], setup: FusionSetup, report: Report
) -> tuple[Records, Mask]:
    """The log's pre-integrated intervals, and a mask of those that start and end within a rest.
    Raises ImuqError if a sensor that fusion needs is missing, or the force lacks gravity."""
    integrator, preintegrator, finder = Strapdown(setup.with_mag), Preintegrator(), RestFinder()
    presence = SensorCheck(setup.with_mag, report)
    records, end_times = [NO_RECORDS], []
    samples = blocks if setup.with_mag else (replace(block, mag=None) for block in blocks)
    for block in Tap(finder).run(samples):
        presence.check_columns(block)
        steps = integrator.push(block)
        records.append(preintegrator.push(steps))
        end_times.append(steps.t[steps.closes])
        for interval in unpack(records[-1]):
            presence.observe(interval)
    presence.finish()
    if not end_times:
        return NO_RECORDS, np.zeros(0, bool)
    still = mark_rests(Block(np.concatenate(end_times)), finder.rests).marked(Mark.REST)
    return np.concatenate(records), still & np.append(False, still[:-1])


def _smoothed_nodes(table: Records, still: Mask, setup: FusionSetup) -> Records:
    """A smoothed NODE for each interval in `table`, from two forward passes and a backward one."""
    stretches = [slice(first, first + STRETCH) for first in range(0, len(table), STRETCH)]

    def run(kalman: Filter, stretch: slice, ahead: Floats) -> Iterator[tuple[Estimate, Prediction]]:
        """Step `kalman` through a stretch; yield each step's old estimate and Prediction."""
        inputs = zip(unpack(table[stretch]), still[stretch], ahead[stretch].tolist(), strict=True)
        for interval, is_still, levels in inputs:
            yield kalman.estimate, kalman.step(interval, bool(is_still), NoiseLevels(*levels))

    first, levels = setup.new_filter(), np.zeros((len(table), len(NoiseLevels._fields)))
    for stretch in stretches:  # `levels` is 0 until it is filled, so this pass has no lookahead.
        levels[stretch] = [first.levels for _ in run(first, stretch, levels)]
    ahead = lookahead_levels(levels, table["seconds"], table["rate_square"])

    kalman, checkpoints, north_variances = setup.new_filter(first), [], [0.0]
    for stretch in stretches:
        checkpoints.append(deepcopy(kalman))
        north_variances += [kalman.north_variance for _ in run(kalman, stretch, ahead)]
    setup.conclude(kalman)

    later = kalman.estimate  # The backward pass starts from the last estimate.
    nodes = [np.array([setup.node(later, north_variances.pop())], NODE)]
    for stretch in reversed(stretches):
        smoothed = []
        for estimate, prediction in reversed(list(run(checkpoints.pop(), stretch, ahead))):
            later = step_back(estimate, prediction, later, setup.with_sigma)
            smoothed.append(setup.node(later, north_variances.pop()))
        nodes.append(np.array(smoothed, NODE))
    return np.concatenate(nodes)[-2::-1]  # In time order, less the node before any interval.


def step_back(
    estimate: Estimate, prediction: Prediction, later: Estimate, with_covariance: bool
) -> Estimate:
    """Smooth an estimate, given the prediction made from it and the smoothed one after it.
    With the prior covariance P⁻, the gain is G = P Fᵀ (P⁻)⁻¹ and the error is G (later − prior).
    Only `with_covariance` is P smoothed too: P ← P + G (P_later − P⁻) Gᵀ."""
    prior = prediction.estimate
    change = later.values - prior.values
    change[ATTITUDE] += tilt_and_heading(later.frame, prior.frame)
    # The variances span many orders of magnitude, so it is the correlations that are inverted.
    stds = np.sqrt(np.where(prior.variances > 0, prior.variances, 1.0))
    correlation = prior.covariance / stds / stds[:, None]
    correlation.ravel()[:: len(stds) + 1] += RIDGE  # The diagonal.
    propagated = prediction.transition.dot(estimate.covariance) / stds[:, None]
    if not with_covariance:
        error = np.linalg.solve(correlation, change / stds).dot(propagated)
        return estimate.corrected(error, estimate.covariance)
    gain = np.linalg.solve(correlation, propagated).T / stds
    covariance_change = gain.dot(later.covariance - prior.covariance).dot(gain.T)
    return estimate.corrected(gain.dot(change), estimate.covariance + covariance_change)


def _restore_start(nodes: Records, setup: FusionSetup) -> None:
    """In place: set the first node to `setup.start`, if given; else, with no magnetometer, rotate
    all nodes so that the first has yaw 0. Then remove the sign flips between quaternions."""
    if setup.start is not None:
        nodes["q"][0] = setup.start
    elif not setup.with_mag:
        yaw = to_euler(nodes["q"][0])[2]
        nodes["q"] = multiply(from_rotvec([0.0, 0.0, -yaw]), nodes["q"])
    nodes["q"] = continuous(nodes["q"])


def _set_frame_rates(nodes: Records, table: Records) -> None:
    """Set each node's `frame_rate`, in place: the rad/s that spread the correction between it and
    the next node evenly over the interval, so that the track has no jumps. It is 0 at a gap."""
    sums, seconds, gap = table["sums"][1:], table["seconds"][1:], table["gap"][1:] > 0
    earlier, later = nodes[:-1], nodes[1:]
    drift = np.einsum("nij,nj->ni", sums[:, :, strapdown.GYRO_ERRORS], earlier["gyro_errors"])
    correction = to_rotvec(multiply(conjugate(earlier["q"]), later["q"])) + drift
    earlier["frame_rate"] = correction / np.where(gap | (seconds == 0), np.inf, seconds)[:, None]
