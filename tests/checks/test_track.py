"""The checks of a track: its tilt error at the rests, the hint at a bias, and its pose."""

import re
from dataclasses import replace

import numpy as np
import pytest

from imuq import ImuqWarning, Integrator
from tests.imu_logs import (
    DEGREE,
    UP,
    G,
    checked,
    keywords,
    measured,
    ramp,
    report_of,
    saved,
    scaled,
    times,
)
from tests.tables import lines, save

T = times(12)


def biased(log, degrees_per_second):
    return replace(log, gyro=log.gyro + np.multiply(degrees_per_second, DEGREE))


def tilted_with_an_error(degrees, t=T, start=5):
    """A roll of 90° between two rests, which the gyro overestimates by these degrees."""
    return scaled(measured(t, roll=90 * ramp(t, start, start + 2)), gyro=1 + degrees / 90)


@pytest.mark.parametrize(
    "options",
    [{}, {"initial": "level"}, {"initial": "level", "world": "ned"}, {"initial_euler": "50,20,0"}],
    ids=str,
)
def test_the_tilt_error_at_rest_is_measured(tmp_path, options):
    report, results = checked(saved(tmp_path, tilted_with_an_error(9)), **options)
    assert results.tilt_error_deg == pytest.approx(9, abs=0.1)
    assert f"up to {results.tilt_error_deg:.1f}°" in report.facts["at rest"]
    assert not report.warnings


def test_a_level_start_counts_the_error_before_the_first_rest(tmp_path):
    path = saved(tmp_path, tilted_with_an_error(9, start=0.6))
    assert checked(path)[1].tilt_error_deg < 0.1
    assert checked(path, initial="level")[1].tilt_error_deg == pytest.approx(9, abs=0.1)


def test_a_steady_acceleration_is_not_taken_for_the_vertical(tmp_path):
    t = times(24)
    log = measured(t, acceleration=np.outer((t > 12) & (t < 15.5), [0.35 * G, 0, 0]))
    assert checked(saved(tmp_path, log))[1].tilt_error_deg < 0.2


def test_with_no_rest_the_track_is_listed_as_unchecked(tmp_path):
    report, results = checked(saved(tmp_path, measured(T, roll=30 * np.sin(2 * T))))
    assert "no rest" in report.facts["at rest"] and results.tilt_error_deg is None
    assert "track against gravity" in results.unchecked


@pytest.mark.parametrize(
    ("error", "start", "warned"),
    [(6, 20, True), (4, 20, False), (9, 35, False)],
    ids=["6° at a half of the rests", "4°", "9° at a tenth"],
)
def test_drift_in_spite_of_a_bias_option_is_a_warning(tmp_path, error, start, warned):
    path = saved(tmp_path, tilted_with_an_error(error, times(41), start))
    found = report_of(path, bias="0,0,0").warnings.get("drift")
    assert bool(found) == warned
    if found:
        assert "in spite of --bias" in found.message
        assert not report_of(path, bias="0,0,0", **keywords(found.options)).warnings


@pytest.mark.parametrize("rows", [1, 7, 60, 1000])
@pytest.mark.parametrize("start", [0, -100])
def test_the_last_rest_is_checked_whatever_the_block_size(rows, start):
    """The tilt error grows by 4° a second, so its value identifies the attitude compared."""
    log = biased(measured(start + times(8.1, rate=24)), [4, 0, 0])
    integrator = Integrator(bias="0,0,0", initial="level")
    for block in log.split(rows):
        integrator.update(block.t, block.gyro, block.accel)
    with pytest.warns(ImuqWarning, match="differs from gravity") as caught:
        integrator.finish()
    degrees, at = re.search(r"([\d.]+)° .* t = (\S+) s", str(caught[0].message)).groups()
    assert float(at) == start + 7
    assert float(degrees) == pytest.approx(4 * 7, abs=0.7)


# The hint at a bias


def test_a_bias_gets_a_hint_with_the_drift_that_it_causes(tmp_path):
    path = saved(tmp_path, biased(measured(1000 + times(20)), [0.3, 0, -0.4]))
    found = report_of(path).hints["bias"]
    rate, drift = re.findall(r"([\d.]+) ?°", found.message)
    assert (float(rate), float(drift)) == pytest.approx((0.5, 10), abs=0.02)
    report, results = checked(path, **keywords(found.options))
    assert not report.hints and results.tilt_error_deg < 0.2


@pytest.mark.parametrize(
    ("bias", "noise", "options", "hinted"),
    [
        (0.1, 0, {}, True),
        (0.07, 0, {}, False),
        (0.15, 2, {}, False),
        (0.5, 0, {"fuse": "6d"}, False),
        (0.5, 0, {"bias": "0,0,0.1"}, False),
    ],
    ids=["1.2° of drift", "0.8°", "within the noise", "fused", "a bias was given"],
)
def test_a_bias_gets_a_hint_only_if_it_is_significant_uncorrected_and_drifts_over_1_degree(
    tmp_path, bias, noise, options, hinted
):
    errors = bias * UP + noise * np.random.default_rng(1).normal(size=(len(T), 3)) / 2
    report = report_of(saved(tmp_path, biased(measured(T), errors)), **options)
    assert ("bias" in report.hints) == hinted


# The pose


@pytest.mark.parametrize(
    ("roll", "pitch", "options", "expected"),
    [
        (150, 0, {"initial": "level"}, ["upside down"]),
        (180, 0, {"fuse": "6d"}, ["upside down"]),
        (120, 0, {"initial": "level"}, []),
        (0, 0, {"initial": "level", "world": "ned"}, ["upside down"]),
        (180, 0, {"initial": "level", "world": "ned"}, []),
        (0, 77, {"initial": "level"}, ["gimbal lock"]),
        (0, -77, {"initial": "level"}, ["gimbal lock"]),
        (0, 73, {"initial": "level"}, []),
        # The pose was given, or the track is not referred to the vertical.
        (180, 0, {"initial": "level", "mount": "180,0,0"}, []),
        (180, 0, {"fuse": "6d", "initial_euler": "180,0,0"}, []),
        (180, 0, {}, []),
        (0, 86, {}, []),
    ],
    ids=str,
)
def test_a_level_track_that_starts_upside_down_or_near_gimbal_lock_gets_a_hint(
    tmp_path, roll, pitch, options, expected
):
    report = report_of(saved(tmp_path, measured(times(3), roll, pitch)), **options)
    assert list(report.hints) == expected and not report.warnings


def test_a_brief_vertical_pose_gets_no_hint_of_gimbal_lock(tmp_path):
    log = measured(T, pitch=85 * (1 - ramp(T, 1, 3)))
    assert not report_of(saved(tmp_path, log), initial="level").hints


@pytest.mark.parametrize(
    ("gyro", "roll", "world", "advice", "options"),
    [
        ("gyro_rad[{}]", 180, "enu", "give --world ned", ("--world=ned",)),
        ("gyro_rad[{}]", 0, "ned", "drop --world ned", ()),
        ("gyro[{}]", 180, "enu", "give --world ned", ()),
    ],
    ids=["PX4", "PX4 that is inverted", "an unknown logger"],
)
def test_world_ned_is_an_advised_option_only_for_a_logger_with_z_down(
    tmp_path, gyro, roll, world, advice, options
):
    log = measured(times(3), roll)
    header = ",".join(["time (s)", *map(gyro.format, range(3)), "ax,ay,az"])
    path = save(tmp_path / "log.csv", lines(log.t, log.gyro, log.accel, header=header))
    found = report_of(path, initial="level", world=world).hints["upside down"]
    assert advice in found.remedy and found.options == options
