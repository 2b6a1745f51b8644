"""Resampling, trimming and relative tracks: across gaps, blocks and clock origins."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq as library
from imuq import ImuqError, ImuqWarning, Track
from tests.tables import save
from tests.tracks import angles_from, table_of, tumble, tumbling, with_gap

UNIX = 1_700_000_000
POSE = Rotation.from_rotvec([0.3, -0.5, 0.8])


def test_a_steady_rate_counts_from_the_first_row_and_skips_gaps():
    track = with_gap(tumbling()[55:], 4, 6.1)
    expected = [t for t in 1.1 + np.arange(36) / 4 if not 4 < t < 6.09]
    assert_allclose(track.resample(4).t, expected)
    for rows in 7, 1000:
        assert_allclose(table_of(track, rows=rows, resample=4)["t"], expected)


def test_sigma_and_acceleration_are_interpolated_linearly():
    track, t = tumbling(1), np.array([0.005, 0.333, 0.999])
    values = np.random.default_rng(0).uniform(1, 2, (len(track), 5))
    found = replace(track, sigma=values[:, :2], acceleration=values[:, 2:]).resample(at=t)
    expected = np.transpose([np.interp(t, track.t, column) for column in values.T])
    assert_allclose(np.c_[found.sigma, found.acceleration], expected)
    assert_allclose(found.to_dataframe().iloc[:, -3:], expected[:, 2:])


def test_a_time_within_a_nanosecond_of_a_row_is_that_row():
    track = with_gap(tumbling(), 4, 6)
    found = track.resample(at=[-9e-10, 4 + 9e-10, 6 - 9e-10, 10 + 9e-10])
    assert angles_from(found, tumble(np.array([0, 4, 6, 10]))).max() < 1e-12


def test_resampling_refuses_to_add_more_than_fifty_million_rows(tmp_path):
    """The count is that of the times outside the gap, less the rows that there are."""
    track = with_gap(tumbling(110, 10)[100:], 30, 70)
    for call in (
        lambda: track.resample(1e6),
        lambda: library.write_track(track, tmp_path / "track.csv", resample=1e6),
    ):
        with pytest.raises(ImuqError, match=f"would add {60_000_000 - len(track):,} rows"):
            call()


@pytest.mark.parametrize("rows", [1, 7, 1000])
@pytest.mark.parametrize("rate", [5, 50, 200])
def test_resampled_rates_are_not_computed_across_a_gap_for_any_block_size(rows, rate):
    """The body turns at 1 rad/s on either side, and by 1 rad more in the gap."""
    t = np.arange(51) / 25
    turning = Track.from_scipy(t, Rotation.from_rotvec(np.outer(t + (t > 1), [0, 0, 1])))
    table = table_of(with_gap(turning, 0.8, 1.2), rows=rows, to="rates", resample=rate)
    assert_allclose(table["omega_body_z_rad_s"], 1)


def test_rates_do_not_show_the_jump_of_a_zeroing(imuq):
    rows = [f"{k / 10},0,0,1,{2 * (k == 5)}" for k in range(10)]
    save("r.csv", ["time (s),gx (rad/s),gy (rad/s),gz (rad/s),imuq marks", *rows])
    imuq("integrate", "r.csv", "--method", "exp", "--to", "rates")
    assert_allclose(pd.read_csv("r.rates.csv")["omega_body_z_rad_s"], 1)


def test_at_counts_the_times_on_both_sides_that_get_no_row(imuq):
    library.write_track(tumbling(2), "track.csv")
    save("times.txt", [f"{k / 100:.2f}" for k in range(-5, 150_000)])
    said = imuq("convert", "track.csv", "--at", "times.txt", "-o", "out.csv").stderr
    assert "does not cover 149,804 of the 150,005 times" in said
    assert_allclose(pd.read_csv("out.csv")["t"], np.arange(201) / 100)


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [({"start": UNIX + 3}, 3, 5), ({"end": "+1"}, 2, 3), ({"start": "+1", "end": UNIX + 4}, 3, 4)],
)
def test_start_and_end_trim_a_track_in_unix_time(tmp_path, options, first, last):
    library.write_track(tumbling(5, origin=UNIX)[100:], tmp_path / "part.csv", **options)
    part = library.read_track(tmp_path / "part.csv")
    assert_allclose(part.t[[0, -1]] + (part.origin - UNIX), [first, last])


def test_the_error_for_a_time_outside_the_track_gives_the_tracks_time_range(tmp_path):
    with pytest.raises(ImuqError, match=r"from t = 1700000002\.000 s to 1700000005\.000 s"):
        library.write_track(tumbling(5, origin=UNIX)[100:], tmp_path / "part.csv", start=3, end=4)


def test_tracks_are_matched_by_time_whatever_their_origins(tmp_path):
    thigh = tumbling(4, origin=UNIX)
    t = np.arange(100) / 25
    shank = replace(Track.from_scipy(t, tumble(t + 2) * POSE), origin=UNIX + 2)
    assert angles_from(thigh.resample(at=shank), tumble(t[:51] + 2)).max() < 1e-12
    with pytest.warns(ImuqWarning, match="the other track does not cover 49 of the track's 100"):
        library.write_track(shank, tmp_path / "knee.csv", relative_to=thigh)
    for knee in shank.relative_to(thigh), library.read_track(tmp_path / "knee.csv"):
        assert_allclose(knee.t + (knee.origin - shank.origin), t[:51], atol=1e-9)
        assert angles_from(knee, POSE).max() < 1e-8


def test_the_last_row_of_the_other_track_is_used(imuq):
    library.write_track(tumbling(2), "thigh.csv")
    library.write_track(tumbling(3)[100:], "shank.csv")
    said = imuq("convert", "shank.csv", "--relative-to", "thigh.csv", "-o", "knee.csv").stderr
    assert "thigh.csv does not cover 50 of the track's 51 rows" in said
    assert_allclose(pd.read_csv("knee.csv").iloc[:, :5], [[2, 1, 0, 0, 0]], atol=1e-8)


@pytest.mark.parametrize(("frame", "expected"), [("world", [2, 1, -3]), ("body", [1, 2, 3])])
def test_only_an_acceleration_in_the_world_follows_a_change_of_world(imuq, frame, expected):
    track = replace(tumbling(0.1), acceleration=np.tile([1.0, 2, 3], (6, 1)))
    library.write_track(replace(track, acceleration_frame=frame), "track.csv")
    said = imuq("convert", "track.csv", "--world", "ned", "-o", "ned.csv").stderr
    assert "from enu to ned" in said and "columns" not in said
    assert_allclose(library.read_track("ned.csv").acceleration, [expected] * 6, atol=1e-8)


def test_the_summary_describes_a_form_other_than_the_standard_one(imuq):
    library.write_track(track := tumbling(1)[1:], "track.csv")
    said = imuq("convert", "track.csv", "--to", "euler", "--sequence", "ZXZ").stderr
    assert "intrinsic Z-X-Z Euler angles" in said
    assert angles_from(library.read_track("track.euler.csv"), track.to_scipy()).max() < 1e-6


def test_a_row_with_an_angle_and_no_axis_is_dropped_with_a_warning(tmp_path):
    rows = ["t,axis_x,axis_y,axis_z,angle_deg", "0,0,0,0,0", "0.1,0,0,0,30", "0.2,0,0,2,30"]
    with pytest.warns(ImuqWarning, match="line 3"):
        track = library.read_track(save(tmp_path / "track.csv", rows))
    assert_allclose(np.c_[track.t, track.euler()], [[0, 0, 0, 0], [0.2, 0, 0, 30]], atol=1e-12)


def test_only_an_opensim_file_holds_several_tracks_and_one_is_named_after_its_file(imuq):
    track = tumbling(0.1)
    for tracks, name in ({"a": track, "b": track}, "two.csv"), ({}, "none.sto"):
        with pytest.raises(ImuqError, match=f"There are {len(tracks)} tracks"):
            library.write_track(tracks, name)
    save("log.csv", ["t,gx_dps,gy_dps,gz_dps", "0,0,0,1", "0.1,0,0,1"])
    assert "time\timu\n" in imuq("integrate", "log.csv", "--to", "opensim", "-o", "-").stdout
    imuq("integrate", "log.csv", "-o", "femur.sto")
    assert pd.read_csv("femur.sto", sep="\t", skiprows=4).columns.tolist() == ["time", "femur"]


@pytest.mark.parametrize("header", [[], ["when"]])
def test_at_takes_a_list_of_dates_and_times(imuq, header):
    library.write_track(tumbling(2, origin=UNIX), "track.csv")
    save("times.txt", [*header, *(f"2023-11-14 22:13:20.{ms}" for ms in (250, 500, 750))])
    imuq("convert", "track.csv", "--at", "times.txt", "-o", "out.csv")
    assert_allclose(pd.read_csv("out.csv")["t"] - UNIX, [0.25, 0.5, 0.75])
