"""What is set from the magnetometer's readings outside the linear update, and what is reported."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman import model
from imuq.integrators.kalman.compass import UNKNOWN_FIELD, Compass, HardIronSearch
from imuq.integrators.kalman.model import EARTH_FIELD, HARD_IRON, HEADING, ProcessNoise
from imuq.integrators.kalman.noise import NoiseLevels
from imuq.integrators.kalman.settings import ALIGNMENT, FIELD, INTERVAL_SECONDS, IRON, SIGMA
from imuq.report import Report
from tests.integrators.kalman.inputs import (
    EARTH,
    HORIZONTAL,
    LEVEL,
    STRENGTH,
    constant_interval,
    diagonal,
    estimate_with,
    rotation_matrix,
)

T = INTERVAL_SECONDS
UP = np.array([0.0, 0.0, 1.0])
NORTH = EARTH * (1, 1, 0) / HORIZONTAL
POSE = rotation_matrix(0.5, -0.9, 0.4)
OFFSET = np.array([24.0, 18.0, 0.0])
"""Hard iron of 30 µT that rotation about the vertical makes observable."""
MAGNET = np.array([-30.0, 40.0, 0.0])
ALL_POSES = [*Rotation.random(8, random_state=0).as_matrix(), LEVEL]
LEVEL_CIRCLE = Rotation.from_rotvec(np.outer(np.arange(1, 9) * np.pi / 4, UP)).as_matrix()
"""A full circle."""


class Bench:
    """A compass whose estimate no update changes, so that only the compass sets its values."""

    def __init__(self, field=EARTH, iron=(0, 0, 0), variances=None, **values):
        """The true `field` in the level frame and `iron` in the body may be changed later."""
        self.field, self.iron, self.compass = field, np.array(iron, float), Compass()
        calibrated = {"hard_iron": (IRON.calibrated * STRENGTH) ** 2}
        self.estimate = estimate_with(calibrated | (variances or {}), **values)
        self.values = self.estimate.values

    def interval(self, axes=LEVEL, rate=0.0, **changes):
        reading = self.field @ axes + self.iron
        return constant_interval(field=reading, axes=axes, gyro=rate * UP, **changes)

    def read(self, axes=LEVEL, rate=0.0, noise=None, **changes):
        """An interval's measurements. Its process noise is left in `self.noise`."""
        interval = self.interval(axes, rate, **changes)
        prediction = model.predict(self.estimate, interval)
        self.estimate.frame, self.noise = prediction.estimate.frame, ProcessNoise(**noise or {})
        return self.compass.measure(self.estimate, prediction, interval, self.noise, NoiseLevels())

    def wait(self, seconds):
        for _ in range(round(seconds / T)):
            self.read()

    def rotate(self, poses):
        for axes in poses:
            self.read(axes, rate=np.pi / T)

    def rotate_until_iron_changes(self, poses=LEVEL_CIRCLE, **given):
        """The number of intervals that it takes, or None."""
        before = self.values[HARD_IRON].copy()
        for count, axes in enumerate(poses, 1):
            self.read(axes, rate=np.pi / T, **given)
            if (self.values[HARD_IRON] != before).any():
                return count
        return None

    def report(self):
        self.compass.conclude(self.estimate, report := Report())
        return report

    def second_run(self):
        later = Bench(self.field, self.iron, {"hard_iron": 0})
        later.compass.start_from(self.compass, self.estimate, later.estimate)
        return later


def started(**given):
    """A bench that has adopted its first field."""
    bench = Bench(**given)
    bench.read()
    return bench


def in_all_poses(**given):
    """A bench whose field has fitted the readings to 1 % in all kinds of pose."""
    bench = started(**given)
    bench.field = bench.field + 0.01 * STRENGTH * UP
    bench.rotate(ALL_POSES)
    bench.wait(2)
    return bench


def test_the_first_reading_less_the_iron_is_taken_for_the_earths_field():
    level_field = EARTH @ rotation_matrix(0, 0, 0.7)
    bench = Bench(level_field, (3, 2, 1), {"heading": 0.5}, heading=0.7, hard_iron=(3, 2, 1))
    [measurement] = bench.read(POSE)
    assert_allclose(bench.values[EARTH_FIELD], EARTH)
    assert_allclose(measurement.residual, 0, atol=1e-12)
    assert_allclose(measurement.variances, (FIELD.noise * STRENGTH) ** 2 / T)
    sigmas = np.sqrt([bench.noise.field, bench.noise.hard_iron, bench.noise.soft_iron])
    expected = UNKNOWN_FIELD * STRENGTH, IRON.calibrated * STRENGTH, IRON.calibrated
    assert_allclose(sigmas, expected, rtol=1e-4)


def test_a_field_of_no_strength_is_not_adopted():
    bench = Bench(np.zeros(3), OFFSET, hard_iron=OFFSET)
    assert bench.read() == []
    assert not bench.report().warnings
    bench.field = EARTH
    assert len(bench.read()) == 1
    assert_allclose(bench.values[EARTH_FIELD], EARTH)


@pytest.mark.parametrize("heading", [0, 2.0])
def test_innovations_are_fractions_of_the_strength_along_north_west_and_up(heading):
    to_world, parts = rotation_matrix(0, 0, heading), np.array([0.03, -0.02, 0.04])
    variances = {"heading": 0.01, "hard_iron": 0, "earth_field": 2.0}
    bench = started(field=EARTH @ to_world, variances=variances, heading=heading)
    bench.field = (EARTH + STRENGTH * parts @ [NORTH, np.cross(UP, NORTH), UP]) @ to_world
    [measurement] = bench.read(mag_seconds=100 * FIELD.memory)
    assert_allclose(measurement.residual, bench.field - EARTH @ to_world)
    assert_allclose(bench.compass.noise.mean, parts)
    predicted_square = (0.01 * HORIZONTAL**2 + 3 * 2.0) / STRENGTH**2
    assert bench.compass.noise.predicted == pytest.approx(predicted_square)


@pytest.mark.parametrize(("total", "lost"), [(0.9, False), (1.1, True)])
def test_a_heading_that_is_too_uncertain_for_an_update_is_set_from_the_field(total, lost):
    third = total * ALIGNMENT.limit**2 / 3
    bench = started(variances={"heading": third})
    bench.values[HEADING], bench.field = 7.0, EARTH @ rotation_matrix(0, 0, 7.0 - 2.9)
    bench.read(POSE, noise={"heading": third}, clipped=third)
    assert bench.values[HEADING] == pytest.approx(7.0 - 2.9 * lost)


@pytest.mark.parametrize(
    ("turned", "innovation", "predicted", "gyro_fault", "undisturbed"),
    [
        (True, 0.3, 0.3, 0.3, True),
        (False, 0.3, 0.3, 0.3, False),
        (True, 0.5, 0.3, 0.3, False),
        (True, 0.3, 0.5, 0.3, False),
        (True, 0.3, 0.3, 0.5, False),
    ],
)
def test_an_undisturbed_field_is_measured_less_often_with_the_same_information(
    turned, innovation, predicted, gyro_fault, undisturbed
):
    """The three mean squares are fractions of the tolerance's square."""
    square = FIELD.tolerance**2
    bench = started(variances={"earth_field": predicted * square * STRENGTH**2 / 3})
    bench.field = EARTH + np.sqrt(innovation * square) * STRENGTH * UP
    bench.rotate(ALL_POSES if turned else [])
    bench.wait(6 * FIELD.memory)
    every, measured = math.ceil(FIELD.calm_seconds / T), []
    assert any(bench.read(clipped=gyro_fault * square) for _ in range(every))  # Count from here.
    for _ in range(2 * every):
        for measurement in bench.read(clipped=gyro_fault * square):
            measured.append((1 / measurement.variances[0], bench.noise.strength_and_dip))
    assert len(measured) == (2 if undisturbed else 2 * every)
    each_second = 1 / (FIELD.noise * STRENGTH) ** 2, (FIELD.walk * STRENGTH) ** 2
    assert_allclose(np.sum(measured, axis=0) / (2 * every * T), each_second, rtol=0.01)


@pytest.mark.parametrize(
    ("change", "fluctuation", "adopted"),
    [(0.8, 0, False), (1.5, 0, True), (5, 2, False), (50, 1, True), (50, 6, False)],
)
def test_a_different_field_is_adopted_if_it_is_steady_relative_to_its_strength(
    change, fluctuation, adopted
):
    """Changes are multiples of the tolerance. The fluctuation changes sign every 7 s."""
    bench, seconds = started(), 0.0
    while seconds < 2 * FIELD.new_field_seconds and (bench.values[EARTH_FIELD] == EARTH).all():
        size = change + fluctuation * (-1) ** (seconds // 7)
        bench.field, seconds = EARTH + size * FIELD.tolerance * STRENGTH * NORTH, seconds + T
        bench.read()
    assert_allclose(bench.values[EARTH_FIELD], bench.field if adopted else EARTH)
    assert seconds > FIELD.new_field_seconds


@pytest.mark.parametrize("scale", [0.1, 1, 20])
def test_iron_that_was_in_the_first_field_is_found_and_the_field_adopted_again(scale):
    bench, size = started(iron=scale * OFFSET), scale * 30
    first_strength = np.linalg.norm(EARTH + scale * OFFSET)
    assert bench.rotate_until_iron_changes() == 2
    assert_allclose(bench.values[HARD_IRON], scale * OFFSET, rtol=0.01, atol=1e-9)
    assert_allclose(bench.values[EARTH_FIELD], EARTH, atol=0.01 * size)
    assert np.sqrt(bench.noise.hard_iron) == pytest.approx(size, rel=0.02)
    field_sigma = np.hypot(UNKNOWN_FIELD * STRENGTH, size)
    assert np.sqrt(bench.noise.field) == pytest.approx(field_sigma, rel=0.05)
    soft_sigma = min(IRON.raw, size / first_strength)
    assert np.sqrt(bench.noise.soft_iron) == pytest.approx(soft_sigma, rel=0.02)


@pytest.mark.parametrize(("prepare", "fraction"), [(started, 1), (in_all_poses, 0.7)])
def test_a_magnet_that_is_fixed_on_later_is_found_and_the_field_is_kept(prepare, fraction):
    """It is there for a `fraction` of its first interval."""
    bench = prepare()
    bench.iron = fraction * MAGNET
    bench.read()
    bench.iron = MAGNET
    bench.wait(2)
    assert bench.rotate_until_iron_changes()
    assert_allclose(bench.values[HARD_IRON], MAGNET, rtol=0.01, atol=1e-9)
    assert_allclose(bench.values[EARTH_FIELD], EARTH)
    assert bench.noise.field == 0
    assert bench.compass.noise.present < 0.02**2


@pytest.mark.parametrize(("margin", "found"), [(0.9, False), (1.1, True)])
@pytest.mark.parametrize("iron", [-HORIZONTAL, HORIZONTAL, 5 * HORIZONTAL])
def test_less_rotation_is_needed_for_iron_that_leaves_a_weaker_field(iron, margin, found):
    bench = started(iron=iron * NORTH)
    bench.read()
    needed = IRON.observable * min(STRENGTH / np.linalg.norm(EARTH + iron * NORTH), 1) ** 2
    chord = np.sqrt(margin * needed / (2 * T))  # The x and y axes each move by it.
    pose = rotation_matrix(0, 0, 2 * np.arcsin(chord / 2))
    assert bool(bench.rotate_until_iron_changes([pose])) == found


@pytest.mark.parametrize("known", [False, True])
def test_known_soft_iron_is_not_taken_for_hard_iron(known):
    """Rotating about z, a stretch between x and z acts on a vertical field as an offset does."""
    soft = np.array([0, 0.1, 0, 0, 0])
    bench = started(field=-STRENGTH * UP, soft_iron=known * soft)
    bench.iron = np.tensordot(soft, model.SOFT_SHAPES, 1) @ bench.field
    assert (bench.rotate_until_iron_changes() is None) == known


@pytest.mark.parametrize("source", ["bias", "tilt", "clipping"])
def test_each_gyro_error_delays_the_finding_of_iron_as_its_angle_does(source):
    angle_square, poses = 0.4, [*LEVEL_CIRCLE] * 8
    search, strength = HardIronSearch(), np.linalg.norm(EARTH + OFFSET)
    found = []
    for axes in poses:
        search.observe(np.column_stack([axes, EARTH + axes @ OFFSET]), (0, 0, 0), angle_square, T)
        found.append(search.offset_error(estimate_with(), strength) is not None)
    assert found.index(True) > 4

    bias = {"gyro_bias": (source == "bias") * angle_square / IRON.drift_seconds**2 / 3}
    fault = angle_square / IRON.fault_weight
    count = started(iron=OFFSET, variances=bias).rotate_until_iron_changes(
        poses,
        noise={"past_tilt": (source == "tilt") * fault},
        clipped=(source == "clipping") * fault,
    )
    assert count == found.index(True) + 1


@pytest.mark.parametrize(("margin", "restarted"), [(0.9, False), (1.1, True)])
@pytest.mark.parametrize(("angle", "change_before"), [(0, 0), (0.3, 0), (0, 0.2)])
def test_the_search_restarts_at_a_change_that_no_rotation_or_earlier_change_explains(
    angle, change_before, margin, restarted
):
    bench = in_all_poses(iron=OFFSET, hard_iron=OFFSET)
    bench.wait(5 * FIELD.memory)
    for change in change_before, margin * (IRON.jump + angle + 2 * change_before):
        bench.field = bench.field + change * STRENGTH * UP
        bench.read(rate=angle / T)
    assert bench.report().facts["hard iron"].startswith("?, ?, ?" if restarted else "24, 18, 0")


def test_the_search_goes_on_through_a_jump_until_the_field_has_fitted_all_poses():
    bench = started(iron=OFFSET, hard_iron=OFFSET)
    bench.field = EARTH + 0.01 * STRENGTH * UP
    bench.rotate(LEVEL_CIRCLE)
    bench.wait(5 * FIELD.memory)
    bench.field = EARTH + STRENGTH * UP
    bench.read()
    assert bench.report().facts["hard iron"] == (
        "24, 18, ? in the magnetometer's unit, at the end; ? needs other turns"
    )


def test_a_second_run_starts_calibrated_unless_the_first_found_iron():
    first = in_all_poses()
    first.values[model.IRONS] = 0.5
    second = first.second_run()
    assert not second.values.any()
    sigmas = {
        "hard_iron": IRON.calibrated * STRENGTH,
        "soft_iron": IRON.calibrated,
        "earth_field": UNKNOWN_FIELD * STRENGTH,
    }
    assert_allclose(second.estimate.covariance, diagonal(sigmas) ** 2)
    second.read()
    assert second.noise.field == 0


@pytest.mark.parametrize(("size", "kept"), [(0.8, False), (1.2, True)])
def test_a_second_run_starts_with_the_iron_found_unless_it_ended_negligible(size, kept):
    first = started(iron=OFFSET)
    first.rotate(LEVEL_CIRCLE)
    first.values[model.IRONS] = 0, size * IRON.calibrated * STRENGTH, 0, 0.1, 0.2, 0, 0, 0
    second, sigma = first.second_run(), IRON.raw if kept else IRON.calibrated
    assert_allclose(second.values[model.IRONS], kept * first.values[model.IRONS])
    sigmas = np.sqrt(second.estimate.variances[model.IRONS])
    assert_allclose(sigmas, [sigma * STRENGTH] * 3 + [sigma] * 5, rtol=0.01)


@pytest.mark.parametrize(("later", "is_new"), [(0.2, False), (1.2, True)])
def test_a_second_run_starts_with_the_iron_from_before_a_later_magnet(later, is_new):
    """Iron that changes soon after it was found counts as a better estimate of the same."""
    first = started(iron=OFFSET)
    first.rotate([*LEVEL_CIRCLE, *ALL_POSES])
    for _ in range(1 + is_new):
        first.wait(later * FIELD.new_field_seconds)
        first.iron = first.iron + MAGNET
        first.wait(1)
        assert first.rotate_until_iron_changes()
        first.rotate(ALL_POSES)
    second = first.second_run()
    assert_allclose(second.values[HARD_IRON], OFFSET if is_new else first.iron, atol=1)

    second.estimate.covariance[:], second.iron = 0.0, OFFSET - MAGNET
    assert bool(second.rotate_until_iron_changes()) == is_new


def test_the_variance_of_north_follows_a_fraction_of_the_usual_innovation():
    bench, size = started(), FIELD.min_usual
    bench.field = EARTH + size * STRENGTH * UP
    bench.wait(3 * T)
    across = SIGMA.disturbance_fraction * size * STRENGTH * np.sqrt(3 / 4)  # The first was zero.
    assert bench.compass.north_variance(bench.estimate) == pytest.approx((across / HORIZONTAL) ** 2)


def test_a_vertical_field_leaves_north_unknown():
    bench = started(field=-STRENGTH * UP)
    assert bench.compass.north_variance(bench.estimate) == ALIGNMENT.limit**2


@pytest.mark.parametrize(
    ("strength", "plausible"),
    [*((s, True) for s in (25, 65, 0.5, 5e4, 5e-5, 1)), *((s, False) for s in (15, 80, 500, 2))],
)
def test_an_implausible_strength_leaves_north_unknown_until_the_sensor_rotates(strength, plausible):
    bench = started(field=EARTH * strength / STRENGTH)
    assert (bench.compass.north_variance(bench.estimate) < 0.01) == plausible
    assert list(bench.report().warnings) == ([] if plausible else ["magnetic offset"])
    bench.rotate(LEVEL_CIRCLE)
    assert bench.compass.north_variance(bench.estimate) < 0.01
    assert not bench.report().warnings


def test_the_drift_of_a_known_bias_does_not_count_as_rotation():
    bias = np.array([0.1, -0.1, 0.1])
    bench = Bench(10 * EARTH, gyro_bias=bias)
    for count in range(30):
        drifted = rotation_matrix(*bias * T * (count + 0.5))
        bench.field = drifted @ (10 * EARTH)
        bench.read(drifted)
    assert list(bench.report().warnings) == ["magnetic offset"]


def test_a_new_alignment_does_not_count_as_rotation():
    bench = started(field=10 * EARTH)
    bench.read()
    bench.compass.align_heading(bench.estimate, bench.interval(POSE).sums, final=True)
    bench.read(POSE)
    assert list(bench.report().warnings) == ["magnetic offset"]


@pytest.mark.parametrize(
    ("prepare", "final", "vertical_change", "adopted"),
    [
        (Bench, False, 0.4, True),
        (started, True, 0.4, False),
        (started, True, 0.6, True),
        (started, False, 0.6, False),
        (in_all_poses, True, 0.6, False),
    ],
)
def test_an_alignment_uses_the_known_field_unless_that_was_measured_with_a_wrong_tilt(
    prepare, final, vertical_change, adopted
):
    bench = prepare()
    bench.estimate.variances[HEADING] = 1.1 * ALIGNMENT.limit**2
    bench.field = EARTH @ rotation_matrix(0, 0, 2.0) + vertical_change * STRENGTH * UP
    bench.compass.align_heading(bench.estimate, bench.interval(POSE).sums, final)
    assert_allclose(bench.values[EARTH_FIELD], bench.field if adopted else EARTH)
    assert bench.values[HEADING] == pytest.approx(0 if adopted else 2.0)


@pytest.mark.parametrize(("size", "reported"), [(0.9, False), (1.1, True)])
def test_hard_iron_is_reported_above_the_tolerance(size, reported):
    iron = size * FIELD.tolerance * STRENGTH * UP
    text = f"0, 0, {iron[2]:.4g} in the magnetometer's unit, at the end; a field of 52"
    facts = in_all_poses(iron=iron, hard_iron=iron).report().facts
    assert facts == ({"hard iron": text} if reported else {})


@pytest.mark.parametrize(
    ("stretch", "sigma", "text"),
    [(0.025, 0, None), (0.04, 0, "4 %"), (-0.15, 0.045, "15 %"), (0.15, 0.055, None)],
)
def test_soft_iron_is_reported_if_it_is_large_and_significant(stretch, sigma, text):
    bench = started(
        variances={"soft_iron": sigma**2}, soft_iron=(0.6 * stretch, 0, 0, 0.8 * stretch, 0)
    )
    assert bench.report().facts.get("soft iron") == (
        text and f"stretches the field by up to {text}"
    )


@pytest.mark.parametrize(
    ("size", "quiet_seconds", "warned"), [(1.2, 6, True), (1.2, 14, False), (0.9, 0, False)]
)
def test_a_field_that_is_disturbed_for_most_of_the_time_is_warned_of(size, quiet_seconds, warned):
    bench = started()
    bench.wait(quiet_seconds)
    bench.field = EARTH + size * FIELD.disturbed * STRENGTH * UP
    bench.wait(16)
    assert list(bench.report().warnings) == ["magnetic field"] * warned
