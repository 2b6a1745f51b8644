"""What the commands print, at a terminal and elsewhere, and what they call their outputs."""

import gzip
import json
import os
import re
from pathlib import Path

import pytest

from tests.cli.terminal import Terminal, exit_status, facts_in, text_stream, written
from tests.tables import lines, save, wobble
from tests.tracks import text_of, tumbling

T, GYRO = wobble()
LOG = lines(T, GYRO)
TRACK = text_of(tumbling(1)).splitlines()
WITH_A_BAD_ROW = {"log.csv": [*LOG[:50], "0.49,x,x,x", *LOG[51:]]}
WITH_A_BAD_ROW["a.track.csv"] = [*TRACK[:20], "0.38,0,0,0,0,0,0,0", *TRACK[21:]]


@pytest.fixture(autouse=True)
def in_an_empty_folder(imuq):
    """Every test needs that, whether or not it uses the fixture's runner."""


@pytest.fixture
def faulty():
    for name, content in WITH_A_BAD_ROW.items():
        save(name, content)
    save("truth.csv", TRACK)


READ_A_BAD_ROW = [
    "integrate log.csv -o out.csv",
    "convert a.track.csv -o out.csv",
    "plot a.track.csv --panels quat -o out.svg",
    "compare a.track.csv truth.csv",
]


@pytest.mark.parametrize("command", READ_A_BAD_ROW)
def test_a_summary_is_the_inputs_name_then_aligned_facts_then_warnings(imuq, faulty, command):
    said = imuq(*command.split()).stderr
    title, *others = said.splitlines()
    assert title == command.split()[1] and others[0].startswith("  ")
    facts = re.match(r".*\n((?:  .*\n)+)", said)[1]
    assert len({re.match(r"  \S+(?: \S+)*  +", line).end() for line in facts.splitlines()}) == 1
    assert "comma-separated" in facts_in(facts)["format"]
    assert len(re.findall("^warning: .*line (?:51|21)", said, re.M)) == 1


@pytest.mark.parametrize("command", READ_A_BAD_ROW)
def test_strict_shows_the_warning_and_writes_nothing(imuq, faulty, command):
    result = imuq(*command.split(), "--strict", status=1)
    *_, warning, error = result.stderr.splitlines()
    assert warning.startswith("warning: ") and error.startswith("error: --strict")
    assert not result.stdout and not list(Path().glob("out.*"))


def test_a_hint_comes_after_the_warnings_and_passes_strict(imuq):
    rows = ["t (s),q0,q1,q2,q3", "0,1,0,0,0", "0.1,1,0,0,0", "0.2,1,0,0,0"]
    said = imuq("convert", "-", "--strict", stdin="\n".join(rows)).stderr
    assert said.startswith("standard input\n") and said.splitlines()[-1].startswith("hint: ")
    said = imuq("convert", "-", stdin="\n".join([*rows, "0.3,0,0,0,0", "0.4,1,0,0,0"])).stderr
    assert re.findall("^(warning|hint): ", said, re.M) == ["warning", "hint"]


def test_compare_prints_its_result_alone_on_standard_output(imuq, faulty):
    result = imuq("compare", "a.track.csv", "truth.csv", "-o", "errors.svg")
    assert result.stdout.startswith("Error\n  ") and "warning" not in result.stdout
    assert "\ntruth.csv\n" in result.stderr and "\nDrew errors.svg\n" in result.stderr
    assert Path("errors.svg").exists()
    found = json.loads(imuq("compare", "a.track.csv", "truth.csv", "--json").stdout)
    assert [warning["count"] for warning in found["warnings"]] == [1]


@pytest.mark.parametrize(
    ("command", "role"),
    [
        ("compare odd.csv truth.csv", "TRACK"),
        ("convert truth.csv --relative-to odd.csv", "--relative-to"),
        ("compare truth.csv odd.csv", None),
    ],
)
def test_an_error_states_when_its_suggested_option_does_not_apply_to_that_file(
    imuq, faulty, command, role
):
    save("odd.csv", ["t (s),q1,q2,q3,q4", "0,1,0,0,0", "0.1,1,0,0,0"])
    said = imuq(*command.split(), status=1).stderr
    assert "--quat" in said
    assert re.findall(r"For (\S+), give any such option to", said) == [role] * bool(role)


@pytest.mark.parametrize("columns", [45, 52, 60, 71])
def test_at_a_terminal_a_message_is_broken_between_words(faulty, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    with Terminal(columns) as terminal:
        for stream in (in_a_file := text_stream()), terminal.output:
            exit_status("integrate", "log.csv", "--strict", stderr=stream)
        screen = terminal.screen()
    assert len(written(in_a_file).splitlines()) == 2 and "\x1b" not in written(in_a_file)
    assert " ".join(screen).split() == written(in_a_file).split()
    assert all(len(line) < columns and re.match("warning:|error:|  ", line) for line in screen)


@pytest.mark.parametrize(("megabytes", "at_a_terminal"), [(21, True), (19, True), (21, False)])
def test_a_long_recording_gets_a_progress_bar_at_a_terminal(megabytes, at_a_terminal):
    Path("walk").mkdir()
    save("walk/gyro.csv", LOG)
    os.truncate(save("walk/video.mp4", b""), megabytes * 10**6)
    with Terminal(200) as terminal:
        stream = terminal.output if at_a_terminal else text_stream()
        assert exit_status("integrate", "walk", stderr=stream) == 0
        title, first_fact, *_ = terminal.screen() or written(stream).splitlines()
    assert ("0%" in written(stream)) == (at_a_terminal and megabytes > 20)
    assert title == "walk" and first_fact.startswith("  samples")


@pytest.mark.parametrize(
    ("log", "track"),
    [
        ("logs/walk.csv.GZ", "walk.track.csv"),
        ("walk.2024.csv", "walk.2024.track.csv"),
        ("walk.2024/", "walk.2024.track.csv"),
        ("-", "stdin.track.csv"),
    ],
)
def test_a_track_is_named_after_its_log(imuq, log, track):
    content = "\n".join(LOG).encode()
    if log != "-":
        file = Path(log, "gyro.csv") if log.endswith("/") else Path(log)
        file.parent.mkdir(exist_ok=True)
        save(file, gzip.compress(content) if log.endswith(".GZ") else content)
    imuq("integrate", log, "--output-dir", "new/tracks", stdin=content)
    assert list(Path("new/tracks").iterdir()) == [Path("new/tracks", track)]


def test_equal_names_gain_their_folders_name_and_then_a_number(imuq):
    tracks = ["left/imu.csv", "right/IMU.csv", "old/left/imu.csv", "pelvis.csv"]
    for track in map(Path, tracks):
        track.parent.mkdir(parents=True, exist_ok=True)
        save(track, TRACK)
    imuq("convert", *tracks, "-o", "all.sto")
    header = re.search("^time\t.*", Path("all.sto").read_text(), re.M)[0]
    assert header.split()[1:] == ["left-imu", "right-IMU", "left-imu-2", "pelvis"]


def test_text_that_standard_output_cannot_encode_is_escaped():
    stream = text_stream(encoding="cp1252")
    assert exit_status("simulate", "--help", stdout=stream) == 0
    assert r"\u221aHz" in written(stream)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
@pytest.mark.parametrize(
    "command", ["convert short.csv -o -", "inspect log.csv", "integrate log.csv -o - --end +0.05"]
)
@pytest.mark.parametrize(("fault", "status"), [("full disk", 1), ("closed pipe", 0)])
def test_a_failure_of_standard_output_is_reported_once(command, fault, status):
    """Python flushes standard output again as it exits, and would print a second failure."""
    save("log.csv", LOG)
    save("short.csv", TRACK[:5])
    if fault == "full disk":
        descriptor = os.open("/dev/full", os.O_WRONLY)
    else:
        reader, descriptor = os.pipe()
        os.close(reader)
    with os.fdopen(descriptor, "w") as stdout:
        assert (
            exit_status(*command.split(), stdout=stdout, stderr=(said := text_stream())) == status
        )
        stdout.flush()
    assert written(said).count("error: Cannot write standard output: No space left") == status
