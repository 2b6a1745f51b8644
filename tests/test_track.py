import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

from imuq.errors import ImuqError, UsageError
from imuq.track import Track
from tests.tracks import angles_from, table_of, tumble, tumbling, with_gap


def test_an_index_a_slice_or_a_mask_selects_rows():
    track = tumbling()
    assert_allclose(track[-1].t, [10])
    assert_allclose(track[1:6:2].t, [0.02, 0.06, 0.1])
    assert_allclose(track[track.t > 9.97].q, track.q[-2:])
    assert len(list(track[:3])) == 3


def test_conversion_from_and_to_scipy_keeps_rotations_and_makes_signs_continuous():
    t = np.arange(300) / 10
    track = Track.from_scipy(t, Rotation.from_matrix(tumble(t).as_matrix()))
    assert angles_from(track, tumble(t)).max() < 1e-14
    assert np.all(np.sum(track.q[1:] * track.q[:-1], axis=1) > 0)
    assert_allclose(track.euler(), tumble(t).as_euler("xyz", degrees=True), atol=1e-9)
    assert_allclose(track.euler("ZXZ", radians=True), tumble(t).as_euler("ZXZ"), atol=1e-9)


def test_resample_equals_scipy_and_stays_inside_the_track():
    track = tumbling()
    resampled = track.resample(33)
    assert_allclose(resampled.t, np.arange(331) / 33)
    assert angles_from(resampled, Slerp(track.t, track.to_scipy())(resampled.t)).max() < 1e-14
    assert_allclose(with_gap(track, 2, 4).resample(at=[-1, 1, 2, 3, 4, 11]).t, [1, 2, 4])
    assert_allclose(track.resample(at=replace(track[:2], origin=3)).t, [3, 3.02])


def test_dataframe_equals_the_file():
    track = replace(tumbling(origin=5), sigma=np.full((501, 2), [0.01, 0.02]))
    frame, table = track.to_dataframe(), table_of(track)
    assert list(frame) == list(table)
    assert_allclose(frame, table, atol=1e-6)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda track: track.resample(),
        lambda track: track.resample(-1),
        lambda track: track.resample(at=[2, 1]),
        lambda track: track.euler("ZZX"),
        lambda track: Track.from_scipy([0, 1], track.to_scipy()),
        lambda track: Track.from_scipy(-track.t, track.to_scipy()),
    ],
)
def test_invalid_arguments_raise_a_usage_error(misuse):
    with pytest.raises(UsageError):
        misuse(tumbling())


def test_to_scipy_without_scipy_says_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.spatial.transform", None)
    with pytest.raises(ImuqError, match="pip install scipy"):
        tumbling().to_scipy()
