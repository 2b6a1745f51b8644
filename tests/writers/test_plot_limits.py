"""Pictures of long names, long paths, gaps and repeated times."""

from itertools import pairwise

import numpy as np
from PIL import Image

import imuq
from imuq.stream import SPLIT_ROWS
from tests.tracks import tumbling, with_gap


def test_long_names_keep_their_ends_and_the_legend_fits_the_picture(tmp_path):
    tracks = {f"{'recordings/' * 9}walk {n}.csv": tumbling(1) for n in range(3)}
    figure = imuq.plot(tracks, tmp_path / "a.png", panels="quat")
    (legend,) = figure.legends
    for name, text in zip(tracks, legend.get_texts()[:3], strict=True):
        label = text.get_text()
        assert label[0] == "…" and name.endswith(label[1:]) and 20 < len(label) < len(name)
    assert legend.get_window_extent().width <= figure.bbox.width


def test_a_long_path_is_drawn_as_dots_within_the_sphere(tmp_path):
    figure = imuq.plot(tumbling(3000, 20), tmp_path / "a.png", panels="sphere")
    far, near = (line for line in figure.axes[2].lines if len(line.get_xdata()) > 1000)
    assert far.get_linestyle() == near.get_linestyle() == "None"
    assert far.get_alpha() < near.get_alpha()
    assert 0.99 < np.hypot(*near.get_data()).max() < 1.01


def test_a_last_block_that_only_repeats_a_time_adds_nothing_to_the_picture(tmp_path):
    track = tumbling((SPLIT_ROWS - 1) / 1000, 1000)
    repeated = imuq.Track.join([track, track[-1]])
    (axes,) = imuq.plot(repeated, tmp_path / "a.png", panels="quat").axes
    (expected,) = imuq.plot(track, tmp_path / "b.png", panels="quat").axes
    for line, other in zip(axes.lines, expected.lines, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), other.get_xydata())


def test_a_gif_holds_the_body_still_during_a_gap(tmp_path):
    figure = imuq.plot(with_gap(tumbling(0.4), 0.12, 0.28), tmp_path / "a.gif")
    bodies = []
    with Image.open(tmp_path / "a.gif") as gif:
        for frame in range(gif.n_frames):  # 0.05 s apart.
            gif.seek(frame)
            bodies.append(np.array(gif.convert("L"))[:, : gif.width // 3])
    moved = [not np.array_equal(*pair) for pair in pairwise(bodies)]
    assert moved == [True, True, True, False, False, True, True, True]
    assert "gap" in [text.get_text() for text in figure.subfigs[1].legends[0].get_texts()]
