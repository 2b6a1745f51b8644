"""Faults of the accelerometer: its unit, an offset, missing gravity and clipping."""

import re
from dataclasses import replace

import numpy as np
import pytest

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

T = times(12)
STILL, MOVING = measured(T), measured(T, roll=30 * np.sin(2 * T))


@pytest.fixture
def hints(tmp_path):
    """The hints on a log that gets no warning, since its track uses only the gyro."""

    def run(log, **units):
        report = report_of(saved(tmp_path, log, **units))
        assert not report.warnings
        return report.hints

    return run


def reported_g(finding):
    return float(re.search(r"([\d.e+-]+) g\b", finding.message)[1])


@pytest.mark.parametrize(
    ("per_g", "header", "in_g", "unit"),
    [
        (1, "m/s2", 1 / G, "g"),
        (G, "g", G, "m/s2"),
        (1000, "g", 1000, "mg"),
        (1, "mg", 0.001, "g"),
        (16384, "m/s2", 16384 / G, "counts"),
    ],
)
def test_a_wrong_unit_in_the_header_gets_the_option_that_corrects_it(
    tmp_path, per_g, header, in_g, unit
):
    path = saved(tmp_path, scaled(STILL, accel=per_g / G), accel=header)
    (found,) = report_of(path).hints.values()
    assert (found.kind, found.options) == ("accel unit", (f"--accel-unit={unit}",))
    assert reported_g(found) == pytest.approx(in_g, rel=0.01)
    assert not report_of(path, **keywords(found.options)).hints


@pytest.mark.parametrize(
    ("log", "where", "wrong", "tolerated"),
    [
        (STILL, "at rest", [0.6, 0.92, 1.08, 3], [0.94, 1.06]),
        (MOVING, "on average", [0.76, 1.26], [0.82, 1.18]),
    ],
    ids=["7 % at rest", "21 % with no rest"],
)
def test_a_norm_of_gravity_beyond_the_tolerance_is_reported_as_an_offset(
    hints, log, where, wrong, tolerated
):
    for norm in wrong:
        (found,) = hints(scaled(log, accel=norm)).values()
        assert found.kind == "accel offset" and where in found.message
        assert reported_g(found) == pytest.approx(norm, abs=0.02)
    for norm in tolerated:
        assert not hints(scaled(log, accel=norm))


@pytest.mark.parametrize("offset", [0.12, -0.12])
def test_an_offset_that_changes_the_norm_in_one_pose_only_is_reported(hints, offset):
    log = measured(T, roll=90 * ramp(T, 5, 7))
    found = hints(replace(log, accel=log.accel + offset * G * UP))["accel offset"]
    assert reported_g(found) == pytest.approx(1 + offset, abs=0.01)


def test_the_load_factor_of_a_banked_turn_is_not_reported_as_an_offset(tmp_path):
    yaw = 20 * T * DEGREE
    inward = np.column_stack([-np.sin(yaw), np.cos(yaw), 0 * T]) * G * np.tan(35 * DEGREE)
    report, results = checked(saved(tmp_path, measured(T, -35, 0, yaw / DEGREE, inward)))
    assert not report.warnings and not report.hints
    assert "accelerometer's size" in results.unchecked


def test_an_offset_at_rest_is_reported_in_spite_of_a_large_gyro_bias(tmp_path):
    log = replace(STILL, gyro=STILL.gyro + np.array([0.3, 0, 0]), accel=1.1 * STILL.accel)
    assert "1.10 g at rest" in report_of(saved(tmp_path, log)).hints["accel offset"].message


def test_a_log_of_under_two_seconds_is_checked_too(hints):
    assert list(hints(scaled(measured(times(1.5)), accel=1.1))) == ["accel offset"]


@pytest.mark.parametrize(
    "accel",
    [
        0.4 * STILL.accel,
        STILL.accel - G * UP,
        G * np.column_stack([np.cos(4 * np.pi * T), np.sin(4 * np.pi * T), 0 * T]),
    ],
    ids=["under half a g", "noise alone", "a shaking of 1 g with no mean"],
)
def test_readings_with_no_gravity_get_a_hint_and_leave_the_gyro_unchecked(tmp_path, accel):
    report, results = checked(saved(tmp_path, replace(STILL, accel=accel)))
    assert list(report.hints) == ["no gravity"] and not report.warnings
    assert "no gravity" in results.unchecked["gyro against gravity"]


def test_with_no_accelerometer_the_checks_that_need_it_are_listed_as_unchecked(tmp_path):
    report, results = checked(saved(tmp_path, replace(STILL, accel=None)))
    missing = {k for k, why in results.unchecked.items() if "no accelerometer" in why}
    assert missing == {"gyro against gravity", "accelerometer's size"}
    assert "at rest" not in report.facts


@pytest.mark.parametrize(
    ("options", "severity"),
    [
        ({}, "hints"),
        ({"initial": "level"}, "warnings"),
        ({"fuse": "6d"}, "warnings"),
        ({"initial_euler": "0,0,0", "acceleration": "body"}, "warnings"),
    ],
    ids=str,
)
def test_an_offset_is_a_warning_where_the_track_uses_the_accelerometer(tmp_path, options, severity):
    report = report_of(saved(tmp_path, scaled(measured(times(4)), accel=1.1)), **options)
    found = [each for each in ("warnings", "hints") if "accel offset" in getattr(report, each)]
    assert found == [severity]


def bouncing(amplitude, limit):
    """A vertical oscillation at 1 Hz from t = 6 s on. The amplitude and the limit are in g."""
    log = measured(T, acceleration=np.outer(amplitude * G * np.sin(2 * np.pi * T) * (T > 6), UP))
    return replace(log, accel=log.accel.clip(-limit * G, limit * G))


@pytest.mark.parametrize(("amplitude", "limit"), [(1.3, 2), (1.3, 2.04), (5, 4), (20, 16)])
def test_clipping_at_a_common_range_is_reported_with_its_level_and_time(hints, amplitude, limit):
    found = hints(bouncing(amplitude, limit))["accel clipping"]
    assert reported_g(found) == round(limit)
    assert re.search("t = [67] s", found.message)


def test_clipping_in_a_gentle_motion_is_reported_as_clipping_and_not_as_an_offset(hints):
    log = measured(T, acceleration=np.outer(G * (0.9 + 0.3 * np.sin(2 * np.pi * T)), UP))
    assert list(hints(replace(log, accel=log.accel.clip(max=2 * G)))) == ["accel clipping"]


@pytest.mark.parametrize(
    "log",
    [bouncing(1, 16), bouncing(2, 2.5), replace(STILL, accel=np.tile(2 * G * UP, (len(T), 1)))],
    ids=["a true peak of 2 g", "a flat top at no common range", "a constant 2 g"],
)
def test_other_peaks_and_constant_readings_are_not_reported_as_clipping(hints, log):
    assert "accel clipping" not in hints(log)
