"""A gyro that repeats one reading because its driver hangs, and constant rates that are valid."""

from dataclasses import replace

import numpy as np
import pytest

from imuq import Samples
from tests.imu_logs import checked, handheld, saved, times
from tests.tables import read

T = times(6, rate=50)
START = 150
"""The row at t = 3 s."""
NOISE = np.random.default_rng(0).normal(size=(len(T), 3))
ALTERNATING = (-1.0) ** np.arange(len(T))[:, None]
CURVE = np.sin(np.outer(T, [1.3, 2.1, 0.7]) + np.array([0.4, 1.0, 4.0]))
"""A smooth motion about all axes, of amplitude 1."""
GENTLE_STOP = 30 + 40 * np.maximum(3 - T, 0)[:, None] ** [3, 4, 3] * CURVE


def held(rates, value=None, rows=50):
    """The rates with one reading, by default the one at START, repeated from there."""
    rates = rates.copy()
    rates[START : START + rows] = rates[START] if value is None else value
    return rates


def stalled_briefly(rates):
    """The rates with a reading repeated for 0.38 s, shortly before START."""
    rates = rates.copy()
    rates[START - 35 : START - 15] = rates[START - 35]
    return rates


def flickering(reading, drift=0):
    """An analog gyro of 1 deg/s a count, which stops at a reading but for its last bit."""
    last_bit = np.arange(50)[:, None] % 2
    value = (
        np.add(reading, last_bit) if not drift else np.outer(np.arange(50) // 10, drift) + reading
    )
    return held(np.rint(60 * CURVE + 2 * NOISE), value)


def freeze(tmp_path, degrees):
    """The warning of a frozen gyro, if any, for rates in °/s."""
    report = read(saved(tmp_path, Samples(T, gyro=degrees), gyro="deg/s"))[1]
    return report.warnings.get("frozen gyro")


FROZEN = {
    "in a smooth motion": held(60 * CURVE),
    "in a slow one": held(10 * CURVE),
    "nearly about one axis": held(60 * np.outer(np.sin(2 * T), [1, 0, 0]) + 3 * CURVE),
    "a single noisy axis": held((40 + ALTERNATING * (1 + T[:, None] ** 2 / 7)) * [0, 0, 1]),
    "at zero": held(60 * CURVE, 0),
    "at full scale from a rest": held(ALTERNATING * (1 + 0.1 * NOISE), [200, 0, 0]),
    "at rest, with a fine gyro": held(0.5 + 0.1 * NOISE),
    "for 0.8 s": held(60 * CURVE, rows=41),
    "but for the last bit": flickering([9, -12, 20]),
}
HELD = {
    "for a third of a second": held(60 * CURVE, rows=17),
    "a slow table of values": np.repeat(60 * CURVE[::30], 30, axis=0),
    "after a ramp": np.outer(np.minimum(T, 3), [5, 10, 15])
    + np.outer(np.minimum(T, 3) ** 2, [1, 2, 3]),
    "after a gentle stop": GENTLE_STOP,
    "after a motion below the minimum rate": held(3 * CURVE),
    "briefly, before a gentle stop": stalled_briefly(GENTLE_STOP),
    "by a 10 Hz gyro that misses some updates": held(
        np.repeat(60 * CURVE[::5], 5, axis=0), rows=40
    ),
    "rounded to zero at rest": held(0.1 * NOISE, 0),
    "a coarse gyro at rest": held(np.pi / 50 * (3 + ALTERNATING) * np.ones(3)),
    "a turn about one axis, with the last bit": flickering([1, -2, 20]),
    "a coarse gyro that changes slowly": flickering([9, -12, 20], drift=[1, 1, 1]),
}


@pytest.mark.parametrize("name", FROZEN)
def test_a_freeze_is_reported_at_its_first_row(tmp_path, name):
    assert freeze(tmp_path, FROZEN[name]).message.endswith(f"line {START + 2} (t = 3.000 s)")


@pytest.mark.parametrize("name", HELD)
def test_a_valid_constant_rate_is_not_reported_as_a_freeze(tmp_path, name):
    assert not freeze(tmp_path, HELD[name])


def test_the_rows_of_a_freeze_are_kept_out_of_the_other_checks(tmp_path):
    log = handheld(times(30))
    gyro = log.gyro.copy()
    gyro[400:] = gyro[400]
    report, results = checked(saved(tmp_path, replace(log, gyro=gyro)), integrate=False)
    assert [(each.kind, each.count) for each in report.warnings.values()] == [("frozen gyro", 1)]
    assert results.gravity["scale"] == pytest.approx(1, abs=0.05)
