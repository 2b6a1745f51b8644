"""Commands that are mistyped, get conflicting options, or lose a worker or temporary space."""

import errno
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.imu_logs import BRIEF, DEGREE, HAND, G, gyro_scaled, inspected, saved, times, waved
from tests.serial_streams import wait_until
from tests.tables import lines, save, wobble
from tests.tracks import text_of, tumbling

LOG = lines(*wobble())


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("integrat log.csv", 2, "No such command"),
        ("integrate log.csv --fuse 9d --declination 3 --initial-euler 0,0,9", 2, "set the heading"),
        ("integrate log.csv --initial-euler 0,0,0 --acceleration world", 1, "needs an accelerom"),
        ("convert a.csv --to opensim --zero 0.5", 2, "Drop --zero"),
        ("convert a.csv --relative-to later.csv -o b.csv", 1, "shares no time with the track"),
    ],
)
def test_an_impossible_request_is_explained_and_writes_nothing(imuq, command, status, message):
    save("log.csv", LOG)
    save("a.csv", text_of(tumbling(1)))
    save("later.csv", text_of(tumbling(1, origin=100)))
    assert message in imuq(*command.split(), status=status).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "later.csv", "log.csv"]


def test_an_overlong_file_name_that_is_given_twice_is_reported_as_unreadable(imuq):
    name = "a" * 300
    assert "too long" in imuq("compare", name, name, status=1).stderr


def test_a_calibration_with_a_magnetometer_matrix_and_no_offset_needs_no_field_strength(imuq):
    matrix = {"mag_matrix": (1.1 * np.eye(3)).tolist()}
    save("c.json", json.dumps({"format": "imuq calibration", "version": 2} | matrix))
    command = "integrate", saved(Path(), HAND.take(slice(300))), "--fuse", "9d", "--strict"
    imuq(*command, "-o", "plain.csv")
    assert "c.json" in imuq(*command, "--calibration", "c.json", "-o", "scaled.csv").stderr
    plain, scaled = (np.loadtxt(f"{n}.csv", delimiter=",", skiprows=1) for n in ("plain", "scaled"))
    assert_allclose(scaled, plain, atol=1e-4)


def test_inspect_leaves_out_an_advised_option_that_conflicts_with_a_given_one(imuq):
    counts = gyro_scaled(BRIEF, 32768 / (500 * DEGREE))
    command = "inspect", saved(Path(), counts, gyro=""), "--json"
    assert json.loads(imuq(*command).stdout)["options"] == ["--gyro-range=500"]
    found = json.loads(imuq(*command, "--gyro-scale", 1).stdout)
    assert found["findings"][0]["kind"] == "unreadable" and found["options"] == []


def test_an_accelerometer_that_hits_its_limit_in_every_window_gets_no_offset_finding(imuq):
    log = waved(times(20, rate=100), start=-5).take(slice(1400))
    log.accel[0::10, 0], log.accel[1::10, 0] = 3 * G, -3 * G
    found = inspected(imuq, replace(log, mag=None))
    assert "accel offset" not in found["warnings"] | found["hints"]


def test_a_full_temporary_folder_is_reported_with_a_remedy(imuq, monkeypatch):
    class Full(tempfile.SpooledTemporaryFile):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "SpooledTemporaryFile", Full)
    said = imuq("integrate", save("log.csv", LOG), "--zero", 1, status=1).stderr
    assert "No space left on device" in said and "TMPDIR" in said
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_killed_worker_is_reported(imuq, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    earlier = set(multiprocessing.active_children())

    def kill_the_worker():
        wait_until(lambda: set(multiprocessing.active_children()) - earlier).pop().kill()

    for pipe in "a.csv", "b.csv":
        os.mkfifo(pipe)  # Nothing writes to them, so the worker waits.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(kill_the_worker)
        said = imuq("integrate", "a.csv", "b.csv", status=1).stderr
    assert "A worker process was killed" in said
