import json

import numpy as np
import pytest

from imuq.simulation import HANDHELD, Sensor, simulate
from tests.tables import lines, save, wobble

HAND, _ = simulate(HANDHELD, 20.0, Sensor(rate=100, noise=1e-4))
HEADER = "t,gx,gy,gz,ax,ay,az"


def test_a_healthy_log(imuq):
    save("log.csv", lines(HAND.t, np.degrees(HAND.gyro), HAND.accel, header=HEADER))
    found = json.loads(imuq("inspect", "log.csv", "--json", "--strict").stdout)
    assert (found["samples"], found["rate_hz"]) == (len(HAND), pytest.approx(100))
    assert found["gyro"]["unit"] == "deg/s"
    assert found["gyro"]["range"]["max"] == pytest.approx(
        np.degrees(HAND.gyro).max(axis=0), abs=1e-5
    )
    assert found["gravity"]["axes_agree"]
    assert found["rests"][0]["start_s"] < 0.5
    assert found["findings"] == []
    assert "agrees with the gyro's unit, axes and signs" in imuq("inspect", "log.csv").stdout


def test_each_finding_comes_with_what_to_do(imuq):
    t = HAND.t + 5 * (HAND.t > 15)
    t[300] = t[299]
    save("log.csv", lines(t, HAND.gyro[:, [1, 0, 2]], HAND.accel, header=HEADER))
    found = json.loads(imuq("inspect", "log.csv", "--json").stdout)
    remedies = {finding["kind"]: finding["remedy"] for finding in found["findings"]}
    assert "--axes y,x,z" in remedies["axes"]
    assert "--max-gap" in remedies["gaps"]
    assert (found["time"]["repeats"], found["time"]["gaps"]) == (1, 1)
    assert "--axes y,x,z" in imuq("inspect", "log.csv", "--strict", status=1).stdout


def test_jitter(imuq):
    t, gyro = wobble(3000)
    save("log.csv", lines(t + np.random.default_rng(0).normal(0, 5e-4, len(t)), gyro))
    jitter = json.loads(imuq("inspect", "log.csv", "--json").stdout)["time"]["jitter_s"]
    assert jitter == pytest.approx(5e-4 * np.sqrt(2), rel=0.05)


def test_a_log_that_needs_an_option_is_still_described(imuq):
    said = imuq("inspect", save("log.csv", lines(wobble()[1], header="gx,gy,gz"))).stdout
    assert "gx, gy, gz" in said
    assert "--rate" in said
