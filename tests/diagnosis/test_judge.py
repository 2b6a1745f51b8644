"""Each fault is found, its advice is followed, and sound logs are left alone."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.analysis.inspection import following
from imuq.consistency.windows import MAX_SEGMENTS, WindowSampler
from imuq.options import ReadSettings, TrackSettings
from imuq.pipeline import build
from imuq.readers.decisions import Decisions
from imuq.readers.log import read_samples
from imuq.readers.table import Header, Rows, Table
from imuq.report import Report
from imuq.rotation import angle_between
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.stream import Map, show
from imuq.track import Track
from tests.diagnosis.imu_logs import (
    DEGREE,
    HAND,
    SIX,
    STILL,
    UP,
    G,
    T,
    car,
    columns,
    multirotor,
    orbit,
    ramp,
    remap,
    sensed,
    spoiled,
    swinging,
    vibrating,
    waved,
)
from tests.tables import lines, save

LARGE_BIAS = np.array([12, -9, 15])
BOUNCE = np.outer(15 * np.sin(12 * T) * (np.abs(T - 20) < 5), UP)


def judge(log, *options, rows=1 << 15, **units):
    """The report, the conditioned samples and the track."""
    names, values = columns(log, units)
    table = Table(
        Header("log", "table", tuple(names), has_header=True),
        Rows(dict(enumerate(values))).split(rows),
    )
    (reading, tracking), report, seen = (
        following(options, ReadSettings(), TrackSettings()),
        Report(),
        [],
    )
    opened = read_samples(table, reading, report)
    tap = Map(lambda block: seen.append(block) or block)
    track = list(
        build(opened.feed, reading, tracking, report, conditioned=[tap]).run(opened.blocks)
    )
    return report, Samples.join(seen), Track.join(track)


def mended(log, kind, *options, **units):
    """The samples and track once the finding's advice is followed, after which it must be gone."""
    report = judge(log, *options, **units)[0]
    advice = (report.warnings | report.hints)[kind].options
    assert advice and not set(advice) & set(options)
    report, samples, track = judge(log, *options, *advice, **units)
    assert not report.warnings and kind not in report.hints
    return samples, track


SOUND = {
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


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.parametrize("unit", ["", " (rad/s)"])
@pytest.mark.parametrize("mag", [True, False])
def test_sound_logs_get_no_doubt(name, unit, mag):
    log = SOUND[name] if mag else replace(SOUND[name], mag=None)
    report, samples, _ = judge(log, gyro=unit, accel="")
    assert not report.warnings
    assert report.hints.keys() <= {"gyro unit", "bias"}
    assert_allclose(samples.gyro, log.gyro)


@pytest.mark.parametrize("name", ["by hand", "still", "multirotor", "turntable"])
def test_unstated_degrees_are_found(name):
    report, samples, _ = judge(spoiled(SOUND[name], "gyro", np.degrees), gyro="")
    assert_allclose(samples.gyro, SOUND[name].gyro)
    assert not report.warnings


def test_a_still_gyro_alone_is_known_by_its_step_or_doubted_for_its_noise():
    degrees = Samples(T, gyro=np.degrees(STILL.gyro) * 2 + [0.7, -0.3, 0.2])
    assert "gyro unit" in judge(degrees, gyro="")[0].warnings
    report = judge(
        spoiled(degrees, "gyro", lambda g: np.round(np.rint(g * 16.4) / 16.4, 2)), gyro=""
    )[0]
    assert "deg/s" in report.facts["gyro"] and not report.warnings


@pytest.mark.parametrize(
    ("factor", "unit"),
    [
        (1 / DEGREE / 8, " (rad/s)"),
        (1, " (deg/s)"),
        (2, " (rad/s)"),
        (0.25, " (rad/s)"),
        (1 / 50, " (rad/s)"),
    ],
)
def test_advice_on_a_stated_scale(factor, unit):
    log = spoiled(SIX, "gyro", lambda gyro: gyro * factor)
    assert_allclose(mended(log, "gyro scale", gyro=unit)[0].gyro, HAND.gyro, rtol=0.16, atol=1e-9)


@pytest.mark.parametrize("unit", ["rad", "deg"])
def test_increments_lose_no_angle_under_an_uneven_clock(unit):
    t = T + np.random.default_rng(0).uniform(-0.004, 0.004, len(T))
    steps = np.outer(np.sin(T) / 100, [0, 0, 1])
    log = Samples(t, gyro=np.degrees(steps) if unit == "deg" else steps)
    track = judge(log, f"--gyro-unit={unit}", "--method=exp", gyro="")[2]
    assert_allclose(track.euler(radians=True)[:, 2], np.cumsum(steps[:, 2]), atol=1e-9)


def test_increments_of_both_sensors_are_recognised():
    log = waved(np.arange(8000) / 200)
    steps = Samples(log.t, gyro=log.gyro / 200, accel=log.accel / 200)
    report, samples, _ = judge(steps, gyro="", accel="")
    assert_allclose(samples.gyro, log.gyro, atol=1e-9)
    assert_allclose(samples.accel, log.accel, atol=1e-9)
    assert not report.warnings


def test_a_wrong_range_and_wrong_axes_at_once():
    log = spoiled(HAND, "gyro", lambda gyro: 0.25 * remap("z,x,y")(gyro))
    advice = [word for found in judge(log)[0].warnings.values() for word in found.options]
    assert_allclose(judge(log, *advice)[1].gyro, HAND.gyro)


def test_slow_milliseconds_do_not_pass_for_microseconds():
    for step in 500, 1000:
        log = Samples(3000 + step * np.arange(2000.0), gyro=STILL.gyro)
        assert "time unit" in judge(log, t="")[0].warnings
    assert not judge(replace(log, t=log.t + 4e6), t="")[0].warnings


@pytest.mark.parametrize("fault", ["y,x,z", "x,y,-z", "z,x,y", "-x,-y,-z", "-y,z,x"])
@pytest.mark.parametrize("given", [(), ("--axes=x,-z,y",)])
def test_advice_on_the_gyros_axes(fault, given):
    wanted = judge(HAND, *given)[1]
    samples = mended(spoiled(HAND, "gyro", remap(fault)), "axes", *given)[0]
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
def test_the_odd_sensor_is_the_one_that_is_remapped(sensor, fault, kind):
    samples = mended(spoiled(HAND, sensor, remap(fault)), kind)[0]
    for name in "gyro", "accel", "mag":
        assert_allclose(getattr(samples, name), getattr(HAND, name))


@pytest.mark.parametrize(
    "log",
    [SIX, Samples(T, gyro=HAND.gyro), SIX.take(slice(350, 1650))],
    ids=["rests", "gyro alone", "no rest"],
)
def test_advice_on_a_large_bias(log):
    biased = spoiled(log, "gyro", lambda gyro: np.degrees(gyro) + LARGE_BIAS)
    track = mended(biased, "gyro bias", gyro=" (deg/s)")[1]
    assert angle_between(track.q, judge(log)[2].q).max() < (10 if log.t[0] else 0.5) * DEGREE


@pytest.mark.parametrize("start", [7, 30, 44])
@pytest.mark.parametrize("factor", [2, 0.25])
def test_a_range_that_changes_for_a_tenth_is_found_and_placed(start, factor):
    log = spoiled(waved(np.arange(3000) / 50), "gyro", lambda g: g * factor, start, start + 6)
    found = judge(log)[0].warnings["gyro changes"]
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
    log = spoiled(HAND, sensor, change)
    report = judge(log)[0]
    assert kind in report.hints and not report.warnings
    if sensor == "accel":
        assert kind in judge(log, "--initial=level")[0].warnings
    elif kind != "mag offset":
        assert kind in judge(log, "--fuse=9d")[0].warnings


def test_a_calibration_that_mends_a_fault_silences_it(tmp_path):
    log = replace(HAND, accel=HAND.accel + 3 * UP, mag=HAND.mag + 40 * UP)
    assert {"accel offset", "mag offset"} <= judge(log)[0].hints.keys()
    stored = {"format": "imuq calibration", "version": 2}
    stored |= {"accel_offset_m_s2": [0, 0, 3], "accel_matrix": np.eye(3).tolist()}
    stored |= {"mag_offset": [0, 0, 40], "mag_matrix": np.eye(3).tolist(), "mag_strength": 48}
    path = save(tmp_path / "c.json", json.dumps(stored))
    report = judge(log, f"--calibration={path}")[0]
    assert not report.warnings and not report.hints


@pytest.mark.parametrize(("rows", "start"), [(37, 14), (1 << 15, 14), (1 << 15, 14.42)])
@pytest.mark.parametrize("value", [lambda gyro: gyro[0], lambda gyro: 0])
def test_a_frozen_gyro(value, rows, start):
    log = spoiled(Samples(T, gyro=HAND.gyro), "gyro", value, start, start + 1)
    assert f"t = {start:.3f} s" in judge(log, rows=rows)[0].warnings["frozen gyro"].message


@pytest.mark.parametrize(
    "rates",
    [
        np.outer(T > 9, [1, 2, 0.5]),
        np.outer(np.clip(T, 3, 9), [0.05, 0.1, 0.15]),
        HAND.gyro * (np.abs(HAND.gyro) > 0.02),
    ],
    ids=["a step", "a ramp", "muted at rest"],
)
def test_held_rates_that_are_no_freeze(rates):
    assert not judge(Samples(T, gyro=rates))[0].warnings


def test_an_analog_gyro_that_hangs_still_flickers_by_a_count():
    counts = np.rint(np.degrees(HAND.gyro) + np.random.default_rng(0).normal(0, 0.3, (len(T), 3)))
    log = Samples(T, gyro=counts * DEGREE)
    assert not judge(log)[0].warnings
    hung = spoiled(log, "gyro", lambda g: (9 + (np.arange(len(g)) % 2)[:, None]) * DEGREE, 14, 16)
    assert "frozen gyro" in judge(hung)[0].warnings


def test_garbage_after_sound_rows_is_left_out_and_ends_no_run():
    report, samples, _ = judge(spoiled(SIX, "gyro", lambda gyro: gyro * 0 + 1e9, 3, 3.4))
    assert report.warnings["bad rows"].count == len(T) - len(samples) == 20


def test_the_fullest_clock_wins_and_then_one_whose_unit_is_no_guess():
    times = {"gyro time (s)": np.where(T % 1, np.nan, T), "clock": np.rint(T * 4.5e6), "time": T}
    cells = [*times.values(), *HAND.gyro.T]
    header = Header("log", "table", (*times, "gyro x", "gyro y", "gyro z"), has_header=True)
    table = Table(header, iter([Rows(dict(enumerate(cells)))]))
    assert read_samples(table, ReadSettings(), Report()).interpretation.clock.columns == (2,)


def test_a_dead_gyro_and_too_few_samples():
    assert "frozen gyro" in judge(replace(SIX, gyro=0 * HAND.gyro))[0].warnings
    assert (
        "undersampled" in judge(Samples(T, gyro=HAND.gyro).take(slice(None, None, 25)))[0].warnings
    )


def test_the_track_is_checked_against_gravity():
    drifting = spoiled(
        SIX, "gyro", lambda gyro: gyro + np.outer(ramp(T, 5, 6) - ramp(T, 30, 31), [0.02, 0, 0])
    )
    assert judge(SIX)[0].figures["stray_deg"] < 0.5
    report = judge(drifting)[0]
    assert report.figures["stray_deg"] > 10 and not report.warnings
    advice = judge(drifting, "--bias=auto")[0].warnings["drift"].options
    assert judge(drifting, *advice)[0].figures["stray_deg"] < report.figures["stray_deg"] - 3
    assert "no rest" in judge(SIX.take(slice(400, 1600)))[0].facts["at rest"]


def test_live_a_wrong_unit_is_told_within_seconds_of_the_first_motion():
    log = spoiled(waved(np.arange(4500) / 50, start=70), "gyro", lambda gyro: gyro * DEGREE)
    report = Report()
    stages = build(Decisions(), ReadSettings(), TrackSettings(), report, live=True)
    told = next(b.t[-1] for b in log.split(10) if list(stages.push(b)) and report.warnings)
    assert 70 < told < 80


def test_the_spans_are_bounded_hold_a_brief_motion_and_ignore_block_size():
    t = np.arange(60_000) / 10
    log = sensed(t, 0.0, 30 * ramp(t, 5001, 5002))
    kept = []
    for rows in 999, 1 << 15:
        show(log.split(rows), sampler := WindowSampler(0.1))
        kept.append(sampler.spans())
    assert_allclose(kept[0].gyro, kept[1].gyro)
    assert len(kept[0]) <= 2 * MAX_SEGMENTS
    assert kept[0].gyro.max() > 0.2


def test_inspect_ends_with_one_command_that_mends_all(imuq):
    counts = np.rint((np.degrees(HAND.gyro) + LARGE_BIAS) * 32768 / 500)
    log = replace(HAND, gyro=counts, mag=remap("y,x,-z")(HAND.mag))
    names, values = columns(log, {"gyro": ""})
    save("log.csv", lines(*values, header=",".join(names)))
    command = shlex.split(imuq("inspect", "log.csv", "--max-gap", 2).stdout.splitlines()[-1])
    assert command[:4] == ["imuq", "integrate", "log.csv", "--max-gap=2.0"]
    assert "warning" not in imuq(*command[1:], "--fuse", "9d").stderr
    q = np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 1:5]
    assert angle_between(q, judge(HAND)[2].q)[500:].max() < 3 * DEGREE
    assert json.loads(imuq("inspect", *command[2:], "--json").stdout)["options"] == []


def test_checks_that_could_not_run_are_listed(imuq):
    names, values = columns(replace(STILL, mag=None), {})
    said = imuq("inspect", save("log.csv", lines(*values, header=",".join(names)))).stdout
    assert "not checked: gyro against gravity" in said
    assert "not checked: magnetometer against gyro (the log has no magnetometer)" in said
    assert "not checked: bias" not in said
