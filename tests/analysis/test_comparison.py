"""The error statistics of a track against a reference: alignment, overlap and warnings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import imuq
from imuq.analysis.comparison import compare_tracks
from imuq.errors import ImuqError
from imuq.options import CompareSettings
from imuq.report import Report
from imuq.track import Track
from tests.tracks import tumble, tumbling, with_gap

REFERENCE = tumbling(60, 100)
T = REFERENCE.t


def about(axis, degrees):
    return Rotation.from_rotvec(np.multiply.outer(degrees, np.eye(3)["xyz".index(axis)]), True)


def compare(track, reference=REFERENCE, report=None, **choices):
    return compare_tracks(
        track, reference, CompareSettings(**choices), report or Report()
    ).to_dict()


def test_error_splits_into_heading_and_inclination():
    error = about("z", 30) * about("x", 4)
    found = compare(Track.from_scipy(T, error * tumble(T)), align="none")
    assert found["total"]["rms_deg"] == pytest.approx(np.degrees(error.magnitude()))
    assert found["heading"]["max_deg"] == pytest.approx(30)
    assert found["inclination"]["final_deg"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("align", "heading", "inclination"), [("heading", 6, 4), ("mean-heading", 3, 4)]
)
def test_aligning_the_heading_leaves_the_tilt(align, heading, inclination):
    error = about("z", 178 + T / 10) * about("x", 4)
    found = compare(Track.from_scipy(T, error * tumble(T)), align=align)
    assert found["heading"]["max_deg"] == pytest.approx(heading)
    assert found["inclination"]["rms_deg"] == pytest.approx(inclination)


def test_drift_after_aligning_the_start_runs_past_a_half_turn():
    found = compare(Track.from_scipy(T, Rotation.random(None, 3) * about("z", -4 * T) * tumble(T)))
    assert found["heading"]["drift_deg_per_min"] == pytest.approx(-240)
    assert found["heading"]["final_deg"] == pytest.approx(120)
    assert found["inclination"]["max_deg"] < 1e-9


def test_the_denser_track_is_interpolated_and_gaps_are_not():
    sparse = with_gap(tumbling(60, 2), 10, 20)
    for pair in (sparse, REFERENCE), (REFERENCE, sparse):
        found = compare(*pair, start="+5", end=50)
        assert (found["samples"], found["duration_s"]) == (72, 45)
        assert found["total"]["max_deg"] < 1e-9


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
def test_offset_is_found_through_noise_drift_and_another_mounting(origin):
    t = np.arange(0, 40, 1 / 120)
    noise = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 3e-4, (len(t), 3)))
    track = Track.from_scipy(t, about("z", t / 20) * tumble(t + 7.3137) * about("y", 90) * noise)
    report = Report()
    found = compare(
        track, with_gap(replace(REFERENCE, origin=origin), 20, 22), report, offset="auto"
    )
    assert found["offset_s"] - origin == pytest.approx(7.3137, abs=1e-3)
    assert "ambiguous offset" not in report.warnings


def test_a_repeating_motion_gives_the_smallest_offset_and_a_warning():
    report = Report()
    track, reference = (Track.from_scipy(T, about("x", 40 * np.sin(T + lag))) for lag in (0.25, 0))
    assert compare(track, reference, report, offset="auto")["offset_s"] == pytest.approx(0.25, 1e-2)
    assert list(report.warnings) == ["ambiguous offset"]


@pytest.mark.parametrize(
    ("track", "choices", "message"),
    [
        (replace(REFERENCE, origin=100), {}, "share no time.*--offset auto"),
        (Track.from_scipy(T, about("z", 9 * T)), {"offset": "auto"}, "Cannot find the time offset"),
        (REFERENCE[:2], {"offset": "auto"}, "Cannot find the time offset"),
        (REFERENCE, {"start": 99}, "Fewer than two rows"),
        (REFERENCE[0], {}, "fewer than two rows"),
    ],
)
def test_tracks_that_cannot_be_compared_give_an_error_with_the_reason(track, choices, message):
    with pytest.raises(ImuqError, match=message):
        compare(track, **choices)


def test_an_upside_down_track_and_a_short_overlap_get_warnings():
    report = Report()
    compare(Track.from_scipy(T, about("x", 180) * tumble(T)), report=report, align="heading")
    compare(REFERENCE, report=report, offset=58)
    assert list(report.warnings) == ["reference frames", "upside down", "little overlap"]


def test_the_statistics_are_those_of_the_errors_on_an_uneven_clock():
    random = np.random.default_rng(0)
    t = 50 + np.cumsum(random.uniform(0.05, 0.15, 200))
    heading, tilt = random.normal(8 - t / 5, 1), random.uniform(0, 3, len(t))
    errors = about("z", heading) * about("y", tilt)
    track, reference = (
        replace(Track.from_scipy(t, turns), origin=1000)
        for turns in (errors * tumble(t), tumble(t))
    )
    found = compare(track, reference, align="none")
    angles = {"total": np.degrees(errors.magnitude()), "heading": heading, "inclination": tilt}
    for name, angle in angles.items():
        assert found.pop(name) == pytest.approx(
            {
                "rms_deg": np.linalg.norm(angle) / np.sqrt(len(t)),
                "max_deg": np.abs(angle).max(),
                "final_deg": abs(angle[-1]),
                "drift_deg_per_min": np.polyfit(t / 60, angle, 1)[0],
            }
        )
    assert found == {
        "version": 1,
        "samples": 200,
        "start_s": pytest.approx(1000 + t[0]),
        "duration_s": pytest.approx(np.ptp(t)),
        "align": "none",
        "offset_s": 0,
    }


@pytest.mark.parametrize("offset", [302.5, "+302.5"])
def test_a_given_offset_is_added_to_the_tracks_times_whatever_the_origins(offset):
    t = np.arange(100) / 10
    track = replace(Track.from_scipy(t, tumble(t + 2.5)), origin=700)
    found = imuq.compare(track, tumbling(20, 50, origin=1000), offset=offset, align="none")
    assert (found["offset_s"], found["start_s"], found["samples"]) == (302.5, 1002.5, 100)
    assert found["total"]["max_deg"] < 1e-9


@pytest.mark.parametrize(
    ("start", "end", "first", "last"),
    [
        (1004.3, 1007.6, 1004.3, 1007.6),
        ("+0.3", "+0.7", 1003.3, 1003.7),
        (None, 1003.35, 1003, 1003.3),
    ],
)
def test_a_time_range_includes_its_ends_and_plus_counts_from_the_first_shared_time(
    start, end, first, last
):
    track = tumbling(10, 10, origin=1000)[30:]
    found = imuq.compare(track, tumbling(10, 50, origin=1000), start=start, end=end)
    assert found["start_s"] == pytest.approx(first, abs=1e-9)
    assert found["duration_s"] == pytest.approx(last - first)


@pytest.mark.parametrize(("rate", "rows_of"), [(100, "track"), (99.5, "track"), (98, "reference")])
def test_the_tracks_rows_are_compared_unless_the_reference_is_clearly_sparser(rate, rows_of):
    times = {"track": np.arange(200) / 100, "reference": 0.004 + np.arange(200) / rate}
    found = imuq.compare(*(Track.from_scipy(t, tumble(t)) for t in times.values()))
    assert found["start_s"] == pytest.approx({"track": 0.01, "reference": 0.004}[rows_of])


@pytest.mark.parametrize(("missing", "left_out"), [(8, 0), (10, 5)])
def test_no_attitude_is_interpolated_across_more_than_ten_sample_intervals(missing, left_out):
    reference = tumbling(2, 100)
    reference.q[100 : 100 + missing] = np.nan
    assert imuq.compare(tumbling(2, 50), reference)["samples"] == 101 - left_out


def test_rows_with_no_time_or_a_repeated_one_are_left_out():
    track = tumbling(2, 50)
    track.t[10], track.t[20], track.t[30] = np.nan, track.t[19], track.t[5]
    found = imuq.compare(track, tumbling(2, 100))
    assert found["samples"] == 101 - 3
    assert found["total"]["max_deg"] < 1e-9


def test_sharing_under_a_tenth_of_the_shorter_track_gets_a_warning():
    track = Track.from_scipy(np.arange(201) / 10, Rotation.identity(201))
    reference = track[:101]
    message = "share only 0.900 s: the track runs from t = 9.100 s to 29.100 s and the reference"
    with pytest.warns(imuq.ImuqWarning, match=f"{message} from t = 0.000 s to 10.000 s"):
        imuq.compare(track, reference, offset=9.1)
    compare(track, reference, report := Report(), offset=8.9)
    assert not report.warnings


@pytest.mark.parametrize(("tilt", "warned"), [(85, False), (95, True)])
def test_a_track_is_upside_down_beyond_a_quarter_turn_of_tilt(tilt, warned):
    reference, report = tumbling(2, 10), Report()
    track = Track.from_scipy(reference.t, about("x", tilt) * tumble(reference.t))
    compare(track, reference, report, align="none")
    assert ("upside down" in report.warnings) == warned
