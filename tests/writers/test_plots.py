from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq
from imuq.options import PlotSettings
from imuq.samples import Samples
from imuq.stream import observe_all
from imuq.track import Track
from imuq.writers.plots.overview import MAX_BINS, NEAR_POLE, Envelope, Overview, wrapped
from imuq.writers.plots.scene import Body
from tests.tracks import tumble, tumbling, with_gap


@pytest.fixture
def draw(tmp_path):
    return lambda track, **choices: imuq.plot({"t": track}, tmp_path / "p.png", **choices)


def envelope_of(t, values, rows):
    envelope = Envelope()
    for start in range(0, len(t), rows):
        part = slice(start, start + rows)
        envelope.add(t[part], values[None, part], np.zeros(len(t[part]), bool))
    return envelope.bins


def test_decimation_keeps_every_spike_for_any_block_size():
    t, values = np.arange(300_000) / 1000, np.random.default_rng(0).uniform(-1, 1, 300_000)
    spikes = np.arange(77, len(t), 997)
    values[spikes] = spikes * (-1.0) ** np.arange(len(spikes))
    bins = envelope_of(t, values, 16384)
    times, drawn = bins.line(0)
    assert MAX_BINS / 2 <= len(bins.start) <= MAX_BINS
    tall = np.abs(drawn) > 1
    assert set(drawn[tall]) == set(values[spikes])
    assert_allclose(times[tall], np.abs(drawn[tall]) / 1000, atol=t[-1] / MAX_BINS)
    assert_allclose(envelope_of(t, values, 5001).line(0), (times, drawn))


def test_a_step_of_many_revolutions_is_drawn_from_minus_180_to_180():
    _, drawn = wrapped(np.array([0.0, 1.0]), np.array([10.0, 3610.0]))
    assert_allclose(drawn, [10, 180, np.nan, -180, 180, np.nan, -180, 10])


def test_lines_hold_the_angles_and_break_at_wraps_and_gaps(draw):
    track = with_gap(tumbling(), 2, 4)
    (axes,) = draw(track, panels="euler").axes
    expected = tumble(track.t).as_euler("xyz", degrees=True)
    for line, angles in zip(axes.get_legend_handles_labels()[0], expected.T, strict=True):
        t, drawn = line.get_xydata().T
        assert_allclose(drawn[np.abs(drawn) < 180], angles, atol=1e-9)
        assert np.nanmax(np.abs(np.diff(drawn))) < 20
        assert np.diff(t)[np.isfinite(np.diff(drawn))].max() < 0.021


def test_uncertainty_is_shaded_about_each_angle(draw):
    t = np.arange(5.0)
    still = Track.from_scipy(t, Rotation.from_euler("xyz", [[10, 20, 30]] * 5, degrees=True))
    figure = draw(replace(still, sigma=np.radians([[1, 3]] * 5)), panels="euler,sigma")
    bands = [band.get_paths()[0].vertices[:, 1] for band in figure.axes[0].collections]
    assert_allclose([(band.min(), band.max()) for band in bands], [(9, 11), (19, 21), (27, 33)])


@pytest.mark.parametrize(("sequence", "expected"), [(None, [80.5, 99.5]), ("ZYZ", [0.5, 9.5])])
def test_the_time_ranges_near_gimbal_lock_are_found_for_each_sequence(sequence, expected):
    pitch = np.arange(0.5, 120)
    track = Track.from_scipy(pitch, Rotation.from_euler("y", pitch[:, None], degrees=True))
    overview = Overview.of([track], "", PlotSettings(sequence=sequence))
    assert_allclose(overview.envelope.bins.positive_ranges(NEAR_POLE), [expected])


def test_rates_come_from_the_log_if_there_is_one():
    t, settings = np.arange(9.0), PlotSettings(start="+2", end=4)
    track = Track.from_scipy(t, Rotation.from_euler("z", 5 * t[:, None], degrees=True))
    overview = Overview.of([track], "", settings)
    assert_allclose(overview.line("rates", 2), [[2, 3, 4], [np.nan, 5, 5]])
    observe_all(Samples(t, gyro=np.radians(np.c_[t, t, -t])).split(3), overview.measured)
    assert_allclose(overview.line("rates", 2), [[2, 3, 4], [-2, -3, -4]])


def test_a_long_path_on_the_sphere_keeps_a_point_near_each_attitude():
    track = tumbling(3000, 20)
    path = Overview.of(track.split(), "", PlotSettings()).paths[2]
    tips = tumble(track.t[::1000]).apply([0, 0, 1])
    assert path.line is None
    assert np.linalg.norm(path.visited() - tips[:, None], axis=2).min(axis=1).max() < 0.011


def test_a_single_row_is_drawn_with_markers(draw):
    markers = [line.get_marker() for line in draw(tumbling()[0]).axes[1].lines]
    assert markers.count(".") == 3


@pytest.mark.parametrize(("world", "upward"), [("enu", 1), ("ned", -1)])
def test_the_drawn_body_is_rotated_by_the_attitude(world, upward):
    body = Body(Figure().subplots(), world)
    y_along_world_z = Rotation.from_euler("x", 90, degrees=True).as_quat(scalar_first=True)
    (name,) = (a for a in body.pose(y_along_world_z) if getattr(a, "get_text", str)() == "y")
    assert_allclose(name.get_position(), [0, upward], atol=0.05)
