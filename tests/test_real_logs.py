"""Real logs against results that were worked out independently."""

import json

import numpy as np
import pytest

from imuq.rotation import angle_between, rotate


@pytest.mark.parametrize("name", ["logs", "recordings"])
def test_every_real_log_gives_its_expected_rows_and_final_attitude(imuq, real_data, name):
    cases = json.loads((real_data / name / "expected.json").read_text(encoding="utf-8"))
    assert cases
    for case in cases:
        command = "integrate", real_data / name / case["file"], "-o", "t.csv", *case["flags"]
        if case["without_flags"] == "names":
            assert case["word"] in imuq(*command, status=1).stderr
            continue
        imuq(*command, "--timing", "raw")
        track = np.loadtxt("t.csv", delimiter=",", skiprows=1)
        assert len(track) == case["rows"], case["file"]
        if case["final_wxyz"]:
            assert abs(track[-1, 0] - track[0, 0] - case["duration_s"]) < 1e-4, case["file"]
            assert angle_between(track[-1, 1:5], case["final_wxyz"]) < 1e-5, case["file"]
        if "final_up" in case:
            imuq(*command, "--fuse", "6d", "--smooth")
            last = np.loadtxt("t.csv", delimiter=",", skiprows=1)[-1, 1:5]
            assert rotate(last, case["final_up"])[2] > np.cos(np.radians(8)), case["file"]
