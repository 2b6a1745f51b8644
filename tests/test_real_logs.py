"""Real logs against results that were worked out independently."""

import json

import numpy as np

from imuq.rotation import angle_between


def test_every_real_log(imuq, real_data):
    cases = json.loads((real_data / "logs" / "expected.json").read_text(encoding="utf-8"))
    assert cases
    for case in cases:
        imuq(
            "integrate",
            real_data / "logs" / case["file"],
            "-o",
            "t.csv",
            "--timing",
            "raw",
            *case["flags"],
        )
        track = np.loadtxt("t.csv", delimiter=",", skiprows=1)
        assert len(track) == case["rows"], case["file"]
        if case["final_wxyz"]:
            assert abs(track[-1, 0] - track[0, 0] - case["duration_s"]) < 1e-4, case["file"]
            assert angle_between(track[-1, 1:5], case["final_wxyz"]) < 1e-5, case["file"]
