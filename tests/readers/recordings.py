"""Simulated readings, and ways to write them as tables and folders."""

import numpy as np
from numpy.testing import assert_allclose

from tests.tables import lines, save, wobble


def motion(count):
    """Times at 100 Hz, and rates that rise and fall on every axis within 80 rows."""
    return wobble(count)[0], wobble(count, rate=10)[1]


G = 9.80665
T, GYRO = motion(80)
GRAVITY = G * np.column_stack([0.6 * np.sin(5 * T), 0.6 * np.cos(5 * T), np.full_like(T, 0.8)])
LINEAR = 0.3 * GYRO[:, ::-1]
ACCEL, MAG = GRAVITY + LINEAR, 30 + 5 * GYRO
COUNT, ONES = np.arange(len(T)), np.ones(len(T))


def table(header, *columns, form="{:.8f}"):
    """Lines of CSV. A name with a `?` stands for three, with x, y and z in its place."""
    names = (
        name.replace("?", axis)
        for name in header.split(",")
        for axis in ("xyz" if "?" in name else " ")
    )
    return lines(*columns, header=",".join(names), form=form)


def write(path, content):
    """A file; or from a dictionary, a folder of them."""
    if not isinstance(content, dict):
        path.parent.mkdir(parents=True, exist_ok=True)
        return save(path, content)
    path.mkdir(parents=True, exist_ok=True)
    for name, inner in content.items():
        write(path / name, inner)
    return path


def assert_readings(samples, t=T, gyro=GYRO, accel=None, mag=None):
    """The samples hold these readings, and those of no other sensor."""
    assert_allclose(samples.t, t, atol=1e-6)
    for found, expected in (samples.gyro, gyro), (samples.accel, accel), (samples.mag, mag):
        assert (found is None) == (expected is None)
        if expected is not None:
            assert_allclose(found, expected, atol=1e-5)
