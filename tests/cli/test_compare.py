"""`imuq compare`: its text, JSON and picture."""

import json
from pathlib import Path

import pytest
from scipy.spatial.transform import Rotation

from imuq.track import Track
from tests.tracks import text_of, tumble, tumbling


@pytest.fixture(autouse=True)
def files(tmp_path):
    """A track that drifts 6° a minute, and a reference on Unix time that began 2 s earlier."""
    t = tumbling(20).t
    drift = Rotation.from_euler("z", t[:, None] / 10, degrees=True)
    (tmp_path / "a.track.csv").write_text(text_of(Track.from_scipy(t, drift * tumble(t + 2))))
    (tmp_path / "truth.txt").write_text(text_of(tumbling(30, 100, 1_700_000_000), to="tum"))


def test_json_gives_the_offset_and_the_heading_statistics(imuq):
    found = json.loads(
        imuq("compare", "a.track.csv", "truth.txt", "--offset=auto", "--json").stdout
    )
    assert found["offset_s"] == pytest.approx(1_700_000_002, abs=1e-3)
    expected = {"rms_deg": 2 / 3**0.5, "max_deg": 2, "final_deg": 2, "drift_deg_per_min": 6}
    assert found["heading"] == pytest.approx(expected, abs=0.05)
    assert (found["version"], found["warnings"]) == (1, [])


def test_the_text_gives_the_heading_error_and_plot_draws_a_picture(imuq):
    result = imuq("compare", "a.track.csv", "truth.txt", "--offset", "1700000002", "--plot")
    assert "heading 1.155° 2.000° 2.000° +6.000°/min" in " ".join(result.stdout.split())
    assert "TUM" in result.stderr
    assert Path("a.compare.png").read_bytes().startswith(b"\x89PNG")


def test_the_text_gives_the_duration_the_offset_and_the_fitted_frames(imuq):
    t = tumbling(20).t
    world, mount = Rotation.from_euler("xyz", [[-90, 0, 40], [12, -70, 150]], degrees=True)
    Path("b.csv").write_text(text_of(Track.from_scipy(t, world * tumble(t + 2) * mount)))
    said = imuq("compare", "b.csv", "truth.txt", "--offset=1700000002", "--align=fit").stdout
    assert [" ".join(line.split(" (")[0].split()) for line in said.splitlines()][1:8] == [
        "compared 1,001 rows in 20.000 s",
        "aligned the world and the mounting are fitted",
        "offset +1700000002.0000 s, added to the track's times",
        "mounting --mount=12.00,-70.00,150.00",
        "world -90.00,0.00,40.00",
        "RMS max final drift",
        "total 0.000° 0.000° 0.000° +0.000°/min",
    ]
    assert "offset" not in imuq("compare", "b.csv", "b.csv").stdout


def test_different_clocks_give_an_error_that_suggests_offset_auto(imuq):
    assert "--offset auto" in imuq("compare", "a.track.csv", "truth.txt", status=1).stderr


def test_euroc_with_its_known_bias_is_within_half_a_degree_of_its_truth(imuq, real_data):
    truth = real_data / "tracks/euroc-groundtruth.csv"
    bias = ",".join(truth.read_text().splitlines()[1].split(",")[11:14])
    imuq("integrate", real_data / "logs/euroc-imu.csv", f"--bias={bias}")
    found = json.loads(imuq("compare", "euroc-imu.track.csv", truth, "--json").stdout)
    assert found["total"]["max_deg"] < 0.5
