"""`imuq plot`: the files that it draws, their texts, and refusals."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from tests.tracks import text_of, tumbling


def texts_in(svg):
    """matplotlib draws letters as paths, and puts each text in a comment before them."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    comments = ElementTree.parse(svg, parser).iter(ElementTree.Comment)
    return {comment.text.strip().lstrip("\N{ZERO WIDTH SPACE}") for comment in comments}


def test_no_argument_and_no_display_draws_the_newest_track(imuq):
    assert "no *.track.csv here" in imuq("plot", status=1).stderr
    for age, name in enumerate(["new.track.csv", "old.track.csv"]):
        Path(name).write_text(text_of(tumbling(2)))
        os.utime(name, (1e9 - age, 1e9 - age))
    assert imuq("plot").stderr.endswith("Drew new.track.png\n")
    assert [path.name for path in Path().glob("*.png")] == ["new.track.png"]


def test_a_log_is_integrated_and_its_rests_gaps_and_clipping_are_labelled(imuq):
    imuq(
        "simulate",
        "handheld",
        "--duration",
        "26",
        "--noise",
        "0.01",
        "--clip",
        "100",
        "-o",
        "a.csv",
    )
    lines = Path("a.csv").read_text().splitlines(keepends=True)
    Path("a.csv").write_text("".join(lines[:1800] + lines[2000:]))
    imuq("plot", "a.csv", "--panels", "euler", "-o", "a.svg")
    assert {"rest", "gap", "gyro clipped", "Euler angle (°)", "Time (s)"} <= texts_in("a.svg")


def test_names_stay_plain_text_in_an_overlay(imuq):
    names = ["_a $x^$.csv", "日本 $5 & $6.csv"]
    for name, origin in zip(names, [0, 1_700_000_000], strict=True):
        Path(name).write_text(text_of(tumbling(2, origin=origin)))
    imuq("plot", *names, "--title", "$^$", "-o", "a.svg")
    assert {names[0], "$^$", "Time after each track's start (s)"} <= texts_in("a.svg")


def test_an_overlay_is_named_after_its_first_file_and_equal_names_keep_their_folders(imuq):
    for folder in map(Path, "ab"):
        folder.mkdir()
        (folder / "walk.track.csv").write_text(text_of(tumbling(1)))
    said = imuq("plot", "a/walk.track.csv", "b/walk.track.csv", "--panels", "sphere").stderr
    titles = [line for line in said.splitlines() if not line.startswith(" ")]
    assert titles == ["a/walk.track.csv", "b/walk.track.csv", "Drew walk.overlay.png"]
    assert Path("walk.overlay.png").exists()


def test_a_wrong_ending_is_refused_before_any_file_is_read(imuq):
    assert "Cannot draw into a.doc" in imuq("plot", "absent.csv", "-o", "a.doc", status=2).stderr


def test_a_gif_moves_in_real_time(imuq):
    imuq("plot", "-", "--start", "1", "--end", "1.5", "-o", "a.gif", stdin=text_of(tumbling()))
    with Image.open("a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (11, 50)
        first = np.array(gif.convert("L"), int)
        gif.seek(10)
        change = np.abs(np.array(gif.convert("L")) - first)
    assert np.count_nonzero(change[:, : change.shape[1] // 3]) > 1000


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["-o", "a.doc"], 2, ".png, .svg, .pdf, .gif"),
        (["-o", "track.svg"], 2, "would be replaced"),
        (["--panels", "position"], 2, "rates, euler"),
        (["--panels", "sigma"], 1, "--uncertainty"),
        (["--start", "99"], 1, "leave no rows"),
    ],
)
def test_an_invalid_request_is_refused_and_writes_nothing(imuq, options, status, message):
    Path("track.svg").write_text(text_of(tumbling(1)))
    assert message in imuq("plot", "track.svg", *options, status=status).stderr
    assert [path.name for path in Path().iterdir()] == ["track.svg"]
