"""Arrays and DataFrames: their clocks, their types and their shapes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import imuq
from tests.readers.recordings import ACCEL, COUNT, GYRO, T
from tests.tables import scalar_loop

NAMES = ["gx (rad/s)", "gy (rad/s)", "gz (rad/s)"]
FRAME = pd.DataFrame(GYRO, columns=NAMES)
UNIX = 1_700_000_000
NANOSECONDS = 10_000_001 * COUNT + 7


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param(FRAME.set_index(pd.Index(T, name="t")), id="a named index"),
        pytest.param(
            FRAME.set_index(pd.to_timedelta(10 * COUNT, "ms")), id="an index of durations"
        ),
        pytest.param(FRAME.assign(time_ms=10 * COUNT).convert_dtypes(), id="nullable numbers"),
        pytest.param(FRAME.assign(t=T, note="a").convert_dtypes(), id="nullable text"),
        pytest.param(FRAME.assign(t=T, note=pd.Categorical(["a"] * len(T))), id="a category"),
        pytest.param(FRAME.assign(t=T).astype(str), id="numbers as text"),
        pytest.param(
            pd.concat({"time": pd.DataFrame({"s": T}), "imu": FRAME}, axis=1), id="two levels"
        ),
    ],
)
def test_a_frames_clock_and_rates_may_have_any_type(frame):
    track = imuq.integrate(frame)
    assert_allclose(track.t, T, atol=1e-12)
    assert_allclose(track.q, scalar_loop(T, GYRO), atol=1e-12)


def test_the_unit_in_the_name_of_an_index_is_used():
    track = imuq.integrate(FRAME.set_index(pd.Index(10 * COUNT, name="time_us")).iloc[::20])
    assert_allclose(track.t, T[::20] / 1000)


@pytest.mark.parametrize("dtype", ["int64", "Int64", "datetime64[ns]", "datetime64[ns, UTC]"])
def test_unix_time_in_a_frame_keeps_its_nanoseconds(dtype):
    track = imuq.integrate(FRAME.assign(time=pd.Series(UNIX * 10**9 + NANOSECONDS).astype(dtype)))
    assert track.origin == UNIX
    assert_array_equal(np.rint(track.t * 1e9), NANOSECONDS)


@pytest.mark.parametrize("dtype", ["Int64", "datetime64[ns]"])
def test_a_row_with_a_missing_time_is_left_out(dtype):
    times = pd.Series(10**7 * COUNT).astype(dtype).mask(COUNT == 30)
    with pytest.warns(imuq.ImuqWarning, match="left out"):
        track = imuq.integrate(FRAME.assign(time_ns=times))
    assert_allclose(track.t, np.delete(T, 30))


@pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")
def test_an_array_of_times_is_in_seconds_however_long_its_steps():
    assert_allclose(imuq.integrate(GYRO / 1000, 10 * COUNT).t, 10 * COUNT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": GYRO[:, :2], "t": T}, r"gyro has shape \(80, 2\)\. .* \(n, 3\)"),
        ({"data": GYRO, "t": T, "accel": ACCEL[1:]}, r"accel has shape \(79, 3\)\. .* \(80, 3\)"),
        ({"data": GYRO, "t": T[1:]}, r"t has shape \(79,\)\. .* each of 80 rates"),
        ({"data": [["a", "b", "c"]], "rate": 1}, "gyro is not an array of numbers"),
        ({"data": FRAME[:0], "rate": 1}, "no samples in the DataFrame"),
    ],
    ids=["gyro", "accel", "t", "text", "empty"],
)
def test_a_wrong_shape_is_named_with_the_right_one(arguments, message):
    with pytest.raises(ValueError, match=message):
        imuq.integrate(**arguments)
