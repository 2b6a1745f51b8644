"""The checks together: faults are found, the advised options work, and valid logs pass."""

import json
import shlex
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.analysis.inspection import with_options
from imuq.checks.results import CheckResults
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.decisions import Decisions
from imuq.readers.log import read_samples
from imuq.readers.table import Header, Rows, Table
from imuq.report import Report
from imuq.rotation import angle_between
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.stream import Map
from imuq.track import Track
from tests.imu_logs import (
    DEGREE,
    HAND,
    SIX_AXIS,
    STILL,
    UP,
    G,
    T,
    car,
    columns,
    modified,
    multirotor,
    orbit,
    ramp,
    remap,
    sensed,
    swinging,
    vibrating,
    waved,
)
from tests.tables import lines, save

LARGE_BIAS = np.array([12, -9, 15])
BOUNCE = np.outer(15 * np.sin(12 * T) * (np.abs(T - 20) < 5), UP)


class Run(NamedTuple):
    report: Report
    samples: Samples  # After cleaning.
    track: Track
    results: CheckResults


def run(log, *options, rows=1 << 15, **units):
    """Integrate the log from a table in memory, in blocks of so many rows."""
    names, values = columns(log, units)
    header = Header("log", "table", tuple(names), has_header=True)
    table = Table(header, Rows(dict(enumerate(values))).split(rows))
    reading, tracking = with_options(options, ReadSettings(), TrackSettings())
    report, cleaned = Report(), []
    opened = read_samples(table, reading, report)
    tap = Map(lambda block: cleaned.append(block) or block)
    pipeline = build(opened.decisions, reading, tracking, report, after_cleaning=[tap])
    track = Track.join(list(pipeline.run(opened.blocks)))
    return Run(report, Samples.join(cleaned), track, pipeline.checks.results)


def run_with_advice(log, kind, *options, **units):
    """Run again with the options that a finding advises, and require that the finding is gone."""
    report = run(log, *options, **units).report
    advice = {**report.warnings, **report.hints}[kind].options
    assert advice and not set(advice) & set(options)
    again = run(log, *options, *advice, **units)
    assert not again.report.warnings and kind not in again.report.hints
    return again


VALID = {
    "by hand": HAND,
    "still": STILL,
    "car": car(T),
    "orbit": orbit(T),
    "multirotor": multirotor(T),
    "pendulum": swinging(T, 50, 2, 1),
    "mast": swinging(T, 5, 8, -15),
    "turntable": sensed(T, 200 * T),
    "slow turntable": sensed(T, 15 * T),
    "vibrating": vibrating(HAND),
    "idling": vibrating(STILL),
}


@pytest.mark.parametrize("name", VALID)
@pytest.mark.parametrize("unit", ["", "rad/s"])
@pytest.mark.parametrize("mag", [True, False])
def test_valid_logs_get_no_warning_and_keep_their_rates(name, unit, mag):
    log = VALID[name] if mag else replace(VALID[name], mag=None)
    report, samples, *_ = run(log, gyro=unit, accel="")
    assert not report.warnings
    assert report.hints.keys() <= {"gyro unit", "bias"}
    assert_allclose(samples.gyro, log.gyro)


@pytest.mark.parametrize("name", ["by hand", "still", "multirotor", "turntable"])
def test_unstated_degrees_are_found(name):
    report, samples, *_ = run(modified(VALID[name], "gyro", np.degrees), gyro="")
    assert_allclose(samples.gyro, VALID[name].gyro)
    assert not report.warnings


def test_a_still_gyro_alone_in_degrees_gets_a_warning_unless_its_resolution_gives_the_unit():
    degrees = Samples(T, gyro=np.degrees(STILL.gyro) * 2 + [0.7, -0.3, 0.2])
    assert "gyro unit" in run(degrees, gyro="").report.warnings
    report = run(
        modified(degrees, "gyro", lambda g: np.round(np.rint(g * 16.4) / 16.4, 2)), gyro=""
    ).report
    assert "deg/s" in report.facts["gyro"] and not report.warnings


@pytest.mark.parametrize(
    ("factor", "unit"),
    [
        (1 / DEGREE / 8, "rad/s"),
        (1, "deg/s"),
        (2, "rad/s"),
        (0.25, "rad/s"),
        (1 / 50, "rad/s"),
    ],
)
def test_the_advised_options_correct_a_wrong_stated_scale(factor, unit):
    log = modified(SIX_AXIS, "gyro", lambda gyro: gyro * factor)
    assert_allclose(
        run_with_advice(log, "gyro scale", gyro=unit).samples.gyro, HAND.gyro, rtol=0.16, atol=1e-9
    )


@pytest.mark.parametrize("unit", ["rad", "deg"])
def test_increments_lose_no_angle_under_an_uneven_clock(unit):
    t = T + np.random.default_rng(0).uniform(-0.004, 0.004, len(T))
    steps = np.outer(np.sin(T) / 100, [0, 0, 1])
    log = Samples(t, gyro=np.degrees(steps) if unit == "deg" else steps)
    track = run(log, f"--gyro-unit={unit}", "--method=exp", gyro="").track
    assert_allclose(track.euler(radians=True)[:, 2], np.cumsum(steps[:, 2]), atol=1e-9)


def test_increments_of_both_sensors_are_recognised():
    log = waved(np.arange(8000) / 200)
    steps = Samples(log.t, gyro=log.gyro / 200, accel=log.accel / 200)
    report, samples, *_ = run(steps, gyro="", accel="")
    assert_allclose(samples.gyro, log.gyro, atol=1e-9)
    assert_allclose(samples.accel, log.accel, atol=1e-9)
    assert not report.warnings


def test_the_advised_options_correct_a_wrong_range_and_wrong_axes_together():
    log = modified(HAND, "gyro", lambda gyro: 0.25 * remap("z,x,y")(gyro))
    advice = [word for found in run(log).report.warnings.values() for word in found.options]
    assert_allclose(run(log, *advice).samples.gyro, HAND.gyro)


def test_steps_of_500_or_1000_get_a_time_unit_warning_unless_the_clock_starts_high():
    for step in 500, 1000:
        log = Samples(3000 + step * np.arange(2000.0), gyro=STILL.gyro)
        assert "time unit" in run(log, t="").report.warnings
    assert not run(replace(log, t=log.t + 4e6), t="").report.warnings


@pytest.mark.parametrize("fault", ["y,x,z", "x,y,-z", "z,x,y", "-x,-y,-z", "-y,z,x"])
@pytest.mark.parametrize("given", [(), ("--axes=x,-z,y",)])
def test_the_advised_options_correct_the_gyros_axes(fault, given):
    wanted = run(HAND, *given).samples
    samples = run_with_advice(modified(HAND, "gyro", remap(fault)), "axes", *given).samples
    for sensor in "gyro", "accel", "mag":
        assert_allclose(getattr(samples, sensor), getattr(wanted, sensor))


@pytest.mark.parametrize(
    ("sensor", "fault", "kind"),
    [
        ("accel", "y,x,z", "axes"),
        ("accel", "x,y,-z", "axes"),
        ("accel", "z,x,y", "axes"),
        ("mag", "y,x,-z", "mag axes"),
        ("mag", "-x,y,z", "mag axes"),
    ],
)
def test_the_sensor_that_differs_from_the_other_two_is_remapped(sensor, fault, kind):
    samples = run_with_advice(modified(HAND, sensor, remap(fault)), kind).samples
    for name in "gyro", "accel", "mag":
        assert_allclose(getattr(samples, name), getattr(HAND, name))


@pytest.mark.parametrize(
    "log",
    [SIX_AXIS, Samples(T, gyro=HAND.gyro), SIX_AXIS.take(slice(350, 1650))],
    ids=["rests", "gyro alone", "no rest"],
)
def test_the_advised_option_removes_a_large_bias(log):
    biased = modified(log, "gyro", lambda gyro: np.degrees(gyro) + LARGE_BIAS)
    track = run_with_advice(biased, "gyro bias", gyro="deg/s").track
    assert angle_between(track.q, run(log).track.q).max() < (10 if log.t[0] else 0.5) * DEGREE


@pytest.mark.parametrize("start", [7, 30, 44])
@pytest.mark.parametrize("factor", [2, 0.25])
def test_a_range_that_changes_for_a_tenth_of_the_log_is_reported_with_its_time(start, factor):
    log = modified(waved(np.arange(3000) / 50), "gyro", lambda g: g * factor, start, start + 6)
    found = run(log).report.warnings["gyro changes"]
    times = [int(word) for word in found.message.replace(",", "").split() if word.isdecimal()]
    assert times[0] == pytest.approx(start, abs=2)
    assert not found.options


@pytest.mark.parametrize(
    ("kind", "sensor", "change"),
    [
        ("accel offset", "accel", lambda accel: accel + 0.3 * G * UP),
        ("accel unit", "accel", lambda accel: accel / G),
        ("no gravity", "accel", lambda accel: accel - G * accel / length(accel)),
        ("accel clipping", "accel", lambda accel: (accel + BOUNCE).clip(-2 * G, 2 * G)),
        ("frozen mag", "mag", lambda mag: mag[0]),
        ("mag offset", "mag", lambda mag: mag + np.array([30, -20, 25])),
    ],
)  # fmt: skip
def test_another_sensors_fault_is_a_warning_only_to_a_track_that_uses_it(kind, sensor, change):
    log = modified(HAND, sensor, change)
    report = run(log).report
    assert kind in report.hints and not report.warnings
    if sensor == "accel":
        assert kind in run(log, "--initial=level").report.warnings
    elif kind != "mag offset":
        assert kind in run(log, "--fuse=9d").report.warnings


def test_a_fault_that_a_calibration_corrects_gets_no_finding(tmp_path):
    log = replace(HAND, accel=HAND.accel + 3 * UP, mag=HAND.mag + 40 * UP)
    assert {"accel offset", "mag offset"} <= run(log).report.hints.keys()
    stored = {"format": "imuq calibration", "version": 2}
    stored |= {"accel_offset_m_s2": [0, 0, 3], "accel_matrix": np.eye(3).tolist()}
    stored |= {"mag_offset": [0, 0, 40], "mag_matrix": np.eye(3).tolist(), "mag_strength": 48}
    path = save(tmp_path / "c.json", json.dumps(stored))
    report = run(log, f"--calibration={path}").report
    assert not report.warnings and not report.hints


@pytest.mark.parametrize(("rows", "start"), [(37, 14), (1 << 15, 14), (1 << 15, 14.42)])
@pytest.mark.parametrize("value", [lambda gyro: gyro[0], lambda gyro: 0])
def test_a_frozen_gyro_is_reported_with_its_time(value, rows, start):
    log = modified(Samples(T, gyro=HAND.gyro), "gyro", value, start, start + 1)
    assert f"t = {start:.3f} s" in run(log, rows=rows).report.warnings["frozen gyro"].message


@pytest.mark.parametrize(
    "rates",
    [
        np.outer(T > 9, [1, 2, 0.5]),
        np.outer(np.clip(T, 3, 9), [0.05, 0.1, 0.15]),
        HAND.gyro * (np.abs(HAND.gyro) > 0.02),
    ],
    ids=["a step", "a ramp", "rounded to zero at rest"],
)
def test_valid_constant_rates_get_no_warning(rates):
    assert not run(Samples(T, gyro=rates)).report.warnings


def test_a_frozen_analog_gyro_that_varies_by_one_count_is_reported():
    counts = np.rint(np.degrees(HAND.gyro) + np.random.default_rng(0).normal(0, 0.3, (len(T), 3)))
    log = Samples(T, gyro=counts * DEGREE)
    assert not run(log).report.warnings
    frozen = modified(
        log, "gyro", lambda g: (9 + (np.arange(len(g)) % 2)[:, None]) * DEGREE, 14, 16
    )
    assert "frozen gyro" in run(frozen).report.warnings


def test_impossible_rates_after_valid_rows_are_left_out_with_a_warning():
    report, samples, *_ = run(modified(SIX_AXIS, "gyro", lambda gyro: gyro * 0 + 1e9, 3, 3.4))
    assert report.warnings["bad rows"].count == len(T) - len(samples) == 20


def test_a_dead_gyro_and_a_low_sample_rate_each_get_a_warning():
    assert "frozen gyro" in run(replace(SIX_AXIS, gyro=0 * HAND.gyro)).report.warnings
    assert (
        "undersampled"
        in run(Samples(T, gyro=HAND.gyro).take(slice(None, None, 25))).report.warnings
    )


def test_the_track_is_checked_against_gravity():
    drifting = modified(
        SIX_AXIS,
        "gyro",
        lambda gyro: gyro + np.outer(ramp(T, 5, 6) - ramp(T, 30, 31), [0.02, 0, 0]),
    )
    assert run(SIX_AXIS).results.tilt_error_deg < 0.5
    report, *_, results = run(drifting)
    assert results.tilt_error_deg > 10 and not report.warnings
    advice = run(drifting, "--bias=auto").report.warnings["drift"].options
    assert run(drifting, *advice).results.tilt_error_deg < results.tilt_error_deg - 3
    assert "no rest" in run(SIX_AXIS.take(slice(400, 1600))).report.facts["at rest"]


def test_live_a_wrong_unit_is_reported_within_seconds_of_the_first_motion():
    log = modified(waved(np.arange(4500) / 50, start=70), "gyro", lambda gyro: gyro * DEGREE)
    report = Report()
    stages = build(Decisions(), ReadSettings(), TrackSettings(), report, live=True)
    warned_at = next(b.t[-1] for b in log.split(10) if list(stages.push(b)) and report.warnings)
    assert 70 < warned_at < 80


def test_inspect_ends_with_one_command_that_corrects_every_fault(imuq):
    counts = np.rint((np.degrees(HAND.gyro) + LARGE_BIAS) * 32768 / 500)
    log = replace(HAND, gyro=counts, mag=remap("y,x,-z")(HAND.mag))
    names, values = columns(log, {"gyro": ""})
    save("log.csv", lines(*values, header=",".join(names)))
    command = shlex.split(imuq("inspect", "log.csv", "--max-gap", 2).stdout.splitlines()[-1])
    assert command[:4] == ["imuq", "integrate", "log.csv", "--max-gap=2.0"]
    assert "warning" not in imuq(*command[1:], "--fuse", "9d").stderr
    q = np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 1:5]
    assert angle_between(q, run(HAND).track.q)[500:].max() < 3 * DEGREE
    assert json.loads(imuq("inspect", *command[2:], "--json").stdout)["options"] == []


def test_checks_that_could_not_run_are_listed(imuq):
    names, values = columns(replace(STILL, mag=None), {})
    said = imuq("inspect", save("log.csv", lines(*values, header=",".join(names)))).stdout
    assert "not checked: gyro against gravity" in said
    assert "not checked: magnetometer against gyro (the log has no magnetometer)" in said
    assert "not checked: bias" not in said
