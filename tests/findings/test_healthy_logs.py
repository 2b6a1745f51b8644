"""A healthy log gets no warning, and only the hints that apply to it."""

import numpy as np
import pytest

from imuq import Integrator, Track, compare, integrate
from tests.findings.inputs import (
    ACCEL,
    GYRO,
    MAG,
    G,
    T,
    as_text,
    names,
    simulated,
    track_file,
    true_track,
    write,
)

RECORDINGS = {
    "handheld": {"seconds": 15, "rate": 50},
    "poses": {"seconds": 18, "rate": 25},
    "still": {"seconds": 8, "rate": 25},
    "spin": {"seconds": 8, "rate": 50},
    "coning": {"seconds": 5, "rate": 100},
    "car": {"seconds": 64, "rate": 20},
    "drone": {"seconds": 36, "rate": 50},
}
"""The car pulls away, brakes and corners; the drone takes off, turns and flies two legs."""
ERRORS = {"jitter": 0.02, "scale": (0.005, -0.004, 0.003), "misalignment": (0.002, -0.001, 0.003)}
"""What is left in a consumer's gyro that was zeroed at power-up, besides its noise."""

DEGREES = np.degrees(1)
FORMS = {
    "SI": (names(), 0, 1, 1, 1, 1),
    "sketch": (names("millis", "gyro_{} (deg/s)", "acc_{} (g)"), 5230, 1e3, DEGREES, 1 / G, 1),
    "Unix ns": (names("timestamp", mag="m{} (gauss)"), 1.7e18, 1e9, 1, 1, 0.01),
    "milli-units": (
        names("time [us]", "g{} [mdps]", "a{} [mg]", "m{} [nT]"),
        *(8e6, 1e6, 1000 * DEGREES, 1000 / G, 1000),
    ),
}
"""The header, the clock's start, and the factors from SI of time and the three sensors."""


def healthy(motion):
    return simulated(motion, **RECORDINGS[motion], **ERRORS)


def text_of(rows, form):
    header, start, per_second, *factors = FORMS[form]
    rows = rows * [per_second, *np.repeat(factors, 3)]
    rows[:, T] += start
    return as_text(rows, header, ["%.6f" if per_second == 1 else "%.0f", *["%.5f"] * 9])


@pytest.mark.parametrize("motion", RECORDINGS)
def test_integrating_gives_no_finding(user, motion):
    rows = healthy(motion)
    sensors = {"accel": rows[:, ACCEL], "mag": rows[:, MAG], "gyro_unit": "rad/s"}
    with user.in_python():
        for options in {}, {"fuse": "6d"}, {"fuse": "9d"}, {"fuse": "9d", "smooth": True}:
            track = integrate(rows[:, GYRO], rows[:, T], **sensors, **options)
        truth = true_track(motion, **RECORDINGS[motion], **ERRORS)
        compare(track, Track(truth[:, T], q=truth[:, 1:]))
    assert user.shown == []


@pytest.mark.parametrize("motion", RECORDINGS)
def test_an_integrator_gives_no_finding(user, motion):
    rows = healthy(motion)
    with user.in_python():
        integrator = Integrator()
        for block in np.array_split(rows, RECORDINGS[motion]["seconds"]):
            integrator.update(block[:, T], block[:, GYRO], block[:, ACCEL], block[:, MAG])
        integrator.finish()
    assert user.shown == []


@pytest.mark.parametrize(("motion", "form"), list(zip(RECORDINGS, [*FORMS] * 2, strict=False)))
def test_inspecting_gives_no_finding(imuq, motion, form):
    result = imuq("inspect", write("log.csv", text_of(healthy(motion), form)))
    assert "Nothing wrong was found" in result.stdout


@pytest.mark.parametrize("form", FORMS)
def test_a_live_run_gives_no_finding_in_any_units(user, form):
    rows = simulated(**ERRORS)
    user.follow_device([text_of(rows, form)], options=["--fuse=9d", f"--count={len(rows)}"])
    assert user.shown == []


def test_the_demo_gives_no_finding(user):
    user.live("--demo", "--rate=25", "--count=150")
    assert user.shown == []


def test_integrating_converting_and_comparing_give_no_finding(user):
    user.integrate(write("log.csv", text_of(simulated(), "SI")), "--fuse=9d", "--smooth")
    user.run("convert", "log.track.csv", "--to=tum", "--resample=10", "-o", "log.tum")
    user.compare("log.tum", track_file(true_track(seconds=12)))
    assert user.shown == []


@pytest.mark.parametrize(("motion", "seconds"), [("poses", 58), ("handheld", 27), ("still", 12)])
def test_calibrating_from_a_log_made_for_it_gives_no_finding(user, motion, seconds):
    rows = simulated(motion, seconds, rate=20, **ERRORS)
    user.run("calibrate", write("log.csv", text_of(rows, "sketch")))
    assert user.shown == []


def test_a_small_bias_gets_a_hint_only_while_nothing_removes_it(user):
    rows = simulated(**ERRORS, bias=(0.003, -0.002, 0.004))
    log = write("log.csv", text_of(rows, "sketch"))
    user.integrate(log, "--bias=auto")
    user.integrate(log, "--fuse=6d")
    assert user.shown == []
    user.integrate(log)
    assert [(each.severity, each.kind) for each in user.shown] == [("hint", "bias")]
