"""Every input gives a finite track or an ImuqError."""

import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import imuq
from imuq.readers.formats import delimited
from tests.tables import lines, wobble

T, GYRO = wobble(40)
TABLES = [
    lines(T, GYRO),
    lines(T * 1e3, GYRO * 90, GYRO + np.array([0, 0, 9]), header="time,gx,gy,gz,ax,ay,az"),
    lines(T * 1e9 + 1.7e18, GYRO * 3, header="#timestamp [ns],wx,wy,wz", form="{:.0f}"),
    lines(T, GYRO, header=""),
    ["Zeit;Gyro;;", ";x;y;z", *(f"12:00:{t:05.2f};0,1;{t};0,3".replace(".", ",") for t in T)],
]
SCRAPS = [
    *(b"", b"\n", b"\r", b",", b";", b"\t", b" ", b'"', b"#", b".", b"-", b":", b"\0", b"\xff"),
    *(b"nan", b"inf", b"1e308", b"e-320", b"e19", b"9" * 25, b"True", "٣".encode(), "²".encode()),
]


@st.composite
def damaged(draw):
    data = "\n".join(draw(st.sampled_from(TABLES))).encode()
    for _ in range(draw(st.integers(1, 6))):
        start, size = draw(st.integers(0, len(data))), draw(st.sampled_from([0, 1, 4, 30, 3000]))
        scrap = draw(st.sampled_from(SCRAPS) | st.binary(max_size=8))
        if size == 1 and draw(st.booleans()) and len(data) < 5000:
            data = data.replace(data[start : start + 1], scrap)
        else:
            data = data[:start] + scrap + data[start + size :]
    return data


def outcome(data, bulk, **options):
    """The track, or the error."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(delimited, "SMALL_BYTES", 16 if bulk else delimited.SMALL_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", imuq.ImuqWarning)
        (path := Path(folder, "log.csv")).write_bytes(data)
        try:
            return imuq.integrate(path, **options)
        except imuq.ImuqError as error:
            return error


@settings(max_examples=300)
@given(
    damaged() | st.binary(), st.booleans(), st.sampled_from([{}, {"rate": 50}, {"timing": "raw"}])
)
def test_any_bytes_give_a_finite_track_or_an_error_that_names_the_file(data, bulk, options):
    result = outcome(data, bulk, **options)
    if isinstance(result, imuq.ImuqError):
        assert "log.csv" in str(result)
    else:
        assert np.isfinite(result.t).all()
        assert np.allclose(np.linalg.norm(result.q, axis=1), 1)
