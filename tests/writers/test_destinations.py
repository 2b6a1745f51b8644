"""Outputs that are refused, and files that appear whole or not at all."""

import os
import socket
import stat
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from imuq.errors import ImuqError, UsageError
from imuq.writers.destinations import check_paths, remove_drafts, whole_file
from tests.tables import lines, save, wobble

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and /dev/fd")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_bytes(b"earlier\n")


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    ("inputs", "outputs", "problem"),
    [
        (["log.csv"], ["./log.csv"], "./log.csv is an input"),
        (["log.csv"], ["link.csv"], "link.csv is an input"),
        (["."], ["log.csv"], "log.csv is an input"),
        ([], ["new.csv", "./new.csv"], "Two outputs would both go to ./new.csv"),
        ([], ["-", "-"], "Two outputs would both go to standard output"),
        (["-", "-"], [], "Standard input (-) can be read only once"),
        (["pipe", "pipe"], [], "The pipe pipe can be read only once"),
        ([""], [], "The name of an input file is empty"),
        ([], ["new/"], "Cannot write new/: it is a folder"),
    ],
)
def test_files_that_collide_are_refused(inputs, outputs, problem):
    Path("link.csv").symlink_to("log.csv")
    os.mkfifo("pipe")
    with pytest.raises(ImuqError) as caught:
        check_paths(inputs, outputs)
    assert caught.value.problem.startswith(problem)


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        (["log.csv", "log.csv", None], ["a.csv", "b.csv", None]),
        (["-", "pipe"], ["-", "a.csv"]),
        ([os.devnull], [os.devnull, os.devnull]),
    ],
)
def test_files_that_can_be_shared_are_accepted_and_left_untouched(inputs, outputs):
    os.mkfifo("pipe")
    check_paths(inputs, outputs)
    assert listing() == ["log.csv", "pipe"]


def test_standard_output_that_is_redirected_to_an_input_is_refused():
    with Path("log.csv").open("a") as stream, redirect_stdout(stream):
        check_paths(["log.csv"], ["new.csv"])
        with pytest.raises(UsageError, match="standard output is an input"):
            check_paths(["log.csv"], ["-"])


def test_one_socket_may_be_both_standard_streams(monkeypatch):
    near, far = socket.socketpair()
    with near, far, redirect_stdout(near):
        monkeypatch.setattr("sys.stdin", near)
        check_paths(["-"], ["-"])
        with pytest.raises(UsageError, match="Two outputs"):
            check_paths(["-"], ["-", "-"])


def test_only_an_ordinary_file_prevents_a_new_one():
    Path("-").touch()
    with Path("log.csv").open("a") as stream:
        check_paths([], [], ["new.csv", "-", os.devnull, f"/dev/fd/{stream.fileno()}", None])
    with pytest.raises(ImuqError, match=r"log\.csv exists\. Give --overwrite"):
        check_paths([], [], ["log.csv"], "Give --overwrite.")


def test_a_file_is_replaced_at_the_end_and_keeps_its_permissions_and_links():
    Path("log.csv").chmod(0o604)
    Path("link.csv").symlink_to("log.csv")
    with whole_file("link.csv") as stream:
        stream.write(b"new\n")
        stream.flush()
        assert Path("log.csv").read_bytes() == b"earlier\n"
    assert Path("log.csv").read_bytes() == b"new\n" and Path("link.csv").is_symlink()
    assert stat.S_IMODE(Path("log.csv").stat().st_mode) == 0o604
    assert listing() == ["link.csv", "log.csv"]


@pytest.mark.parametrize("name", ["log.csv", "new.csv"])
def test_an_interruption_leaves_the_folder_as_it_was(name):
    with pytest.raises(KeyboardInterrupt), whole_file(name) as stream:
        stream.write(b"new\n")
        raise KeyboardInterrupt
    assert listing() == ["log.csv"] and Path("log.csv").read_bytes() == b"earlier\n"


def test_unfinished_files_can_be_removed_before_a_signal_ends_the_process():
    with pytest.raises(SystemExit), whole_file("new.csv"):
        assert len(listing()) == 2
        remove_drafts()
        assert listing() == ["log.csv"]
        raise SystemExit


@pytest.mark.parametrize(("name", "cause"), [("out", "it is a folder"), ("a/b.csv", "No such")])
def test_a_place_that_cannot_be_written_is_refused_before_any_work(name, cause):
    Path("out").mkdir()
    with pytest.raises(ImuqError, match=f"Cannot write {name}: {cause}"), whole_file(name):
        pytest.fail("the work was started")


def test_a_file_that_the_shell_opened_is_appended_to_through_any_links():
    with Path("log.csv").open("a") as opened:
        Path("stdout").symlink_to(f"/dev/fd/{opened.fileno()}")
        Path("out.csv").symlink_to("stdout")
        with whole_file("out.csv") as stream:
            stream.write(b"new\n")
    assert Path("log.csv").read_bytes() == b"earlier\nnew\n"


def test_a_named_pipe_is_written_and_not_replaced():
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with whole_file("pipe") as stream:
            stream.write(b"new\n")
        assert reader.read() == b"new\n" and Path("pipe").is_fifo()


def test_standard_output_is_flushed_at_the_end():
    with Path("log.csv").open("w") as opened, redirect_stdout(opened):
        with whole_file("-") as stream:
            stream.write(b"new\n")
        assert Path("log.csv").read_bytes() == b"new\n"


def test_a_closed_pipe_raises_broken_pipe_error_unchanged():
    reading, writing = os.pipe()
    with pytest.raises(BrokenPipeError), whole_file(f"/dev/fd/{writing}") as stream:
        os.close(reading)
        os.close(writing)
        stream.write(b"new\n")


def test_the_output_folder_is_made_with_its_parents(imuq):
    save("log.csv", lines(*wobble()))
    imuq("integrate", "log.csv", "--output-dir", "a/b")
    assert Path("a/b/log.track.csv").is_file()
    said = imuq("integrate", "log.csv", "--output-dir", "log.csv/b", status=1).stderr
    assert "Cannot make the folder log.csv/b" in said
