"""Files that grow during a run."""

import errno
import os
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from imuq.errors import ImuqError
from imuq.writers.destinations import GrowingFile, dated_name, write_error

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and /dev/fd")


def test_a_full_disk_leaves_whole_rows(tmp_path):
    resource = pytest.importorskip("resource")
    file = GrowingFile(str(tmp_path / "track.csv"), overwrite=False)
    file.append(b"1,2,3\n")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9, limits[1]))
    try:
        with pytest.raises(ImuqError, match="Cannot write"):
            file.append(b"4,5,6\n")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        file.close()
    assert (tmp_path / "track.csv").read_bytes() == b"1,2,3\n"


def test_a_missing_folder_is_found_before_the_run(tmp_path):
    with pytest.raises(ImuqError, match="Cannot write"):
        GrowingFile(str(tmp_path / "absent" / "track.csv"), overwrite=True)


def test_runs_in_the_same_second_get_different_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.strftime", lambda _: "now")
    Path(dated_name(".csv")).touch()
    assert dated_name(".csv") == "now-2.csv"


def test_windows_errors_for_a_closed_pipe_and_a_file_open_in_excel_are_recognised(monkeypatch):
    monkeypatch.setattr("imuq.writers.destinations.WINDOWS", True)
    invalid = OSError(errno.EINVAL, "Invalid argument")
    assert isinstance(write_error("-", invalid), BrokenPipeError)
    assert "Cannot write a?.csv" in str(write_error("a?.csv", invalid))
    assert "Excel" in str(write_error("track.csv", OSError(errno.EACCES, "Permission denied")))


@pytest.mark.parametrize("earlier", [None, b"earlier"])
def test_nothing_changes_until_the_first_row(tmp_path, earlier):
    path = tmp_path / "track.csv"
    if earlier:
        path.write_bytes(earlier)
    file = GrowingFile(str(path), overwrite=True)
    file.append(b"")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [earlier] * bool(earlier)
    file.append(b"1\n")
    file.append(b"2\n")
    assert (path.read_bytes(), file.size) == (b"1\n2\n", 4)
    file.close()


def test_a_file_that_appears_during_the_wait_is_not_replaced(tmp_path):
    path = tmp_path / "track.csv"
    file = GrowingFile(str(path), overwrite=False)
    path.write_bytes(b"another run's")
    with pytest.raises(ImuqError, match="Cannot write"):
        file.append(b"1\n")
    file.append(b"2\n")  # One failure is reported once.
    file.close()
    assert path.read_bytes() == b"another run's"


@posix
def test_a_link_to_a_file_that_is_not_there_yet_is_followed(tmp_path):
    (tmp_path / "latest.csv").symlink_to("track.csv")
    file = GrowingFile(str(tmp_path / "latest.csv"), overwrite=False)
    file.append(b"1\n")
    file.close()
    assert (tmp_path / "track.csv").read_bytes() == b"1\n"


@posix
def test_the_reader_of_a_named_pipe_gets_each_row_and_then_its_end(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
        file = GrowingFile(str(pipe), overwrite=False)
        file.append(b"1\n")
        assert (reader.read(9), reader.read(9)) == (b"1\n", None)
        file.close()
        assert reader.read(9) == b""


def test_standard_output_gets_each_row_at_once_and_stays_open(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Path("out").open("w") as stream, redirect_stdout(stream):
        file = GrowingFile("-", overwrite=False)
        file.append(b"1\n")
        assert Path("out").read_bytes() == b"1\n"
        file.close()
        assert not stream.closed and file.name == "standard output"
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@posix
def test_a_failed_write_does_not_cut_a_file_that_the_shell_appends_to(tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "all.csv"
    path.write_bytes(b"earlier\n")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with path.open("ab") as opened:
        file = GrowingFile(f"/dev/fd/{opened.fileno()}", overwrite=True)
        file.append(b"1\n")
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
        try:
            with pytest.raises(ImuqError, match="Cannot write"):
                file.append(b"2\n")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            file.close()
    assert path.read_bytes() == b"earlier\n1\n"
