"""Which columns each form of track file has, and their decimals, as docs/tracks.md states them."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import imuq as library
from imuq.options import OutputSettings
from imuq.writers.tracks import TrackWriter
from tests.tracks import text_of, tumbling

TRACK = tumbling(seconds=0.1)
FUSED = replace(
    TRACK,
    sigma=np.radians(np.full((6, 2), [0.5, 2])),
    acceleration=np.full((6, 3), [1, -2, 0.25]),
    acceleration_frame="body",
)
SIGMA = {"tilt_sigma_deg": 0.5, "heading_sigma_deg": 2}
ACCELERATION = {f"acceleration_body_{a}_m_s2": v for a, v in zip("xyz", [1, -2, 0.25], strict=True)}


@pytest.fixture
def written(tmp_path):
    def write(track, **options):
        library.write_track(track, tmp_path / "out", **options)
        return (tmp_path / "out").read_text()

    return write


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({"to": "quat"}, SIGMA | ACCELERATION),
        ({"to": "euler", "radians": True}, SIGMA | ACCELERATION),
        ({"to": "rates"}, ACCELERATION),
    ],
)
def test_sigmas_and_acceleration_follow_the_forms_own_columns(written, options, added):
    plain, fused = (pd.read_csv(io.StringIO(written(each, **options))) for each in (TRACK, FUSED))
    pd.testing.assert_frame_equal(fused, plain.assign(**added), check_dtype=False)


@pytest.mark.parametrize("form", ["tum", "opensim"])
def test_the_forms_of_other_programs_get_no_extra_columns(written, form):
    assert written(FUSED, to=form) == written(TRACK, to=form)


def test_tum_is_time_position_and_quaternion_with_w_last(written):
    expected = np.c_[TRACK.t, np.zeros((6, 3)), TRACK.q[:, [1, 2, 3, 0]]]
    assert_allclose(np.loadtxt(io.StringIO(written(TRACK, to="tum"))), expected, atol=1e-9)


@pytest.mark.parametrize(("precision", "in_degrees"), [(4, 6), (9, 6), (12, 9)])
def test_degrees_have_three_decimals_fewer_but_at_least_six(written, precision, in_degrees):
    cells = written(TRACK, to="track", precision=precision).splitlines()[-1].split(",")
    assert [len(cell.split(".")[1]) for cell in cells] == [9] + [precision] * 4 + [in_degrees] * 3


@pytest.mark.parametrize("rows", [1, 1000])
def test_opensim_gets_the_first_row_of_each_time(rows):
    repeated = replace(TRACK, t=np.array([0, 0.5, 0.5, 1, 1, 1.5]))
    body = text_of(repeated, rows, to="opensim").split("time\timu\n")[1]
    table = np.loadtxt(io.StringIO(body.replace("\t", ",")), delimiter=",")
    assert_allclose(table, np.c_[repeated.t, TRACK.q][[0, 1, 3, 5]], atol=1e-9)


def test_opensim_has_a_column_for_each_track_and_refuses_two_of_one_name(written):
    *_, last = written({"thigh": TRACK, "shank": TRACK}, to="opensim").splitlines()
    _, thigh, shank = last.split("\t")
    assert thigh == shank == ",".join(f"{part:.9f}" for part in TRACK.q[-1])
    with pytest.raises(library.ImuqError, match="left_foot, left_foot have one name"):
        written({"left foot": TRACK, "left_foot": TRACK}, to="opensim")


def test_rows_that_were_held_back_are_written_at_the_end():
    writer = TrackWriter(stream := io.BytesIO(), OutputSettings(to="rates"))
    for row in TRACK.split(1):
        writer.write(row)
    writer.finish()
    assert (stream.getvalue().decode(), writer.rows) == (text_of(TRACK, to="rates"), 6)


@pytest.mark.parametrize(("form", "said"), [("tum", True), ("xyzw", False)])
def test_the_summary_says_that_tum_positions_are_zero(imuq, form, said):
    library.write_track(TRACK, "walk.csv")
    assert ("positions of 0" in imuq("convert", "walk.csv", "--to", form).stderr) == said
