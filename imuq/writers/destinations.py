"""Opens output files safely, so that no input or earlier result is lost.

`check_paths` compares a command's files before work starts. Then a `whole_file` appears
whole or not at all, and a `GrowingFile` holds whole rows however a live run ends.
"""

import errno
import itertools
import os
import re
import stat
import sys
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from imuq.errors import ImuqError, UsageError

STANDARD_STREAM = "-"
WINDOWS = sys.platform == "win32"
MAX_LINKS = 8  # Symbolic links that are followed in search of a descriptor.

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")  # Folders such as /proc/42/fd.
_drafts: set[Path] = set()  # The temporary files that are being written now.

# A path; `-` for a standard stream; or None for a file that was not asked for.
Name = str | Path | None


def check_paths(
    inputs: Iterable[Name],
    outputs: Iterable[Name],
    must_be_new: Iterable[Name] = (),
    remedy: str = "",
) -> None:
    """Raise if an output is the same file as an input or another output, under any name.
    List an input as often as it is read, since a pipe can be read only once. Also raises if a name
    in `must_be_new` is an existing file, with `remedy` as the advice."""
    read: set[Hashable] = set()
    for name, times in Counter(name for name in inputs if name is not None).items():
        if not name:
            raise UsageError("The name of an input file is empty", "Look for an unset variable.")
        if times > 1 and (name == STANDARD_STREAM or is_pipe(name)):
            what = "Standard input (-)" if name == STANDARD_STREAM else f"The pipe {name}"
            raise UsageError(f"{what} can be read only once", "Save it, and name the file.")
        read |= _input_ids(name)
    written: set[Hashable] = set()
    for name in filter(None, outputs):
        if str(name).endswith(("/", os.sep)):
            raise ImuqError(f"Cannot write {name}: it is a folder", "Add the name of a file.")
        keys = _ids(name, sys.stdout) | ({"standard output"} if name == STANDARD_STREAM else set())
        if keys & read:
            problem = f"{output_name(name)} is an input and would be replaced"
            raise UsageError(problem, "Choose another name for the output.")
        if keys & written:
            remedy = "Name each with its own option, such as -o, --record or --truth."
            raise UsageError(f"Two outputs would both go to {output_name(name)}", remedy)
        written |= keys
    for name in filter(None, must_be_new):
        if name != STANDARD_STREAM and os.path.isfile(name) and not is_stream(name):
            raise ImuqError(f"{name} exists", remedy)


def _input_ids(name: str | Path) -> set[Hashable]:
    """The `_ids` that identify an input file; for a folder, also those of the logs in it."""
    keys = _ids(name, sys.stdin)
    if os.path.isdir(name):
        from imuq.readers.formats.files import folder_members

        keys = keys.union(*(_ids(Path(name, member), None) for member in folder_members(name)))
    return keys


def _ids(name: str | Path, standard: TextIO | None) -> set[Hashable]:
    """A set of one value that identifies a file under any name: (device, inode), or its real path
    if it is absent. `-` means `standard`. Empty for a terminal, socket or /dev/null."""
    try:
        if name != STANDARD_STREAM:
            status = Path(name).stat()
        else:
            status = os.fstat(standard.fileno() if standard else -1)
    except (OSError, ValueError):
        return set() if name == STANDARD_STREAM else {os.path.normcase(os.path.realpath(name))}
    shareable = stat.S_ISCHR(status.st_mode) or stat.S_ISSOCK(status.st_mode)
    return set() if shareable else {(status.st_dev, status.st_ino)}


def is_pipe(name: str | Path) -> bool:
    """Whether a name is that of a pipe, as the shell's <(…) gives."""
    with suppress(OSError, ValueError):
        return Path(name).is_fifo()
    return False


def is_stream(name: str | Path) -> bool:
    """Whether a name is a device, a pipe or, as /dev/stdout is, a file that the shell opened."""
    path = Path(name)
    for _ in range(MAX_LINKS):
        if _DESCRIPTORS.fullmatch(os.path.realpath(path.parent)):
            return True
        if not os.path.islink(path):
            break
        path = path.parent / path.readlink()
    return os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))


def output_name(target: str | Path) -> str:
    """What a summary or a message calls an output."""
    return "standard output" if target == STANDARD_STREAM else str(target)


def _standard_output() -> BinaryIO:
    """Standard output as a binary stream. Raises OSError if the process has none."""
    if sys.stdout is None:
        raise OSError("it is closed")
    return sys.stdout.buffer


def remove_drafts() -> None:
    """Delete the unfinished files, for a process that is about to be ended by a signal."""
    for draft in _drafts:
        draft.unlink(missing_ok=True)


def write_error(target: str | Path, error: OSError) -> ImuqError | BrokenPipeError:
    """The exception for a failed write: BrokenPipeError if a pipe was closed, else an ImuqError."""
    closed_on_windows = WINDOWS and error.errno == errno.EINVAL and target == STANDARD_STREAM
    if isinstance(error, BrokenPipeError) or closed_on_windows:
        return BrokenPipeError(errno.EPIPE, error.strerror)
    remedy = "Check the folder and its free space"
    if isinstance(error, PermissionError):
        remedy = "Close it in Excel or whatever has it open" if WINDOWS else "Check its permissions"
    problem = f"Cannot write {output_name(target)}: {error.strerror or error}"
    return ImuqError(problem, f"{remedy}, or choose another place with -o.")


def make_folder(name: str | Path) -> Path:
    """Create the folder and its parents if needed, and return its path; or raise ImuqError."""
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"Cannot make the folder {name}: {error.strerror}"
        raise ImuqError(problem, "Choose another with --output-dir.") from error
    return Path(name)


@contextmanager
def whole_file(target: str | Path) -> Iterator[BinaryIO]:
    """Open `target` so that a failure leaves the old file; `-` and streams are written directly.
    An OSError in the body is reported as a failed write, since input readers raise ImuqError."""
    try:
        if str(target) == STANDARD_STREAM:
            yield _standard_output()
            sys.stdout.buffer.flush()
        elif is_stream(target):
            with Path(target).open("ab") as stream:
                yield stream
        else:
            with _draft_of(Path(os.path.realpath(target))) as stream:
                yield stream
    except OSError as error:
        raise write_error(target, error) from error


@contextmanager
def _draft_of(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file beside `path`, which replaces it on success and is deleted otherwise."""
    draft = path.with_name(f".imuq-{os.urandom(6).hex()}.part")
    _drafts.add(draft)
    try:
        with suppress(FileNotFoundError):  # Any other error, as of a loop of links, is raised.
            if stat.S_ISDIR(path.stat().st_mode):
                raise IsADirectoryError("it is a folder")
        with draft.open("xb") as stream:
            yield stream
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def dated_name(suffix: str) -> str:
    """An unused name in the current folder, like live-2025-01-31-093000[-2] plus `suffix`."""
    stem = time.strftime("live-%Y-%m-%d-%H%M%S")
    names = (f"{stem}{f'-{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


class GrowingFile:
    """A file that a live run appends to. It is checked at once, but created at the first write."""

    def __init__(self, target: str, overwrite: bool) -> None:
        self.target, self.name = target, output_name(target)  # `name` is for messages.
        self.size = 0  # The bytes written so far.
        self.is_regular = target != STANDARD_STREAM and not is_stream(target)  # No pipe or device.
        self._stream: BinaryIO | None = None  # None until the first write.
        self._failed = False  # Whether a write has failed.
        self._mode = "ab" if not self.is_regular else "wb" if overwrite else "xb"
        if self.is_regular:
            try:
                self._check_writable(Path(os.path.realpath(target)))
            except OSError as error:
                raise write_error(target, error) from error

    @staticmethod
    def _check_writable(path: Path) -> None:
        """Raise OSError if the path cannot be written, and leave it as it was."""
        is_new = not os.path.lexists(path)
        path.open("ab").close()
        if is_new:
            path.unlink()

    def append(self, data: bytes) -> None:
        """Write and flush `data`, opening the file first if needed. A failure removes the partial
        write and raises; after that, every call does nothing."""
        if not data or self._failed:
            return
        try:
            self._stream = self._stream or self._open()
            written = 0
            while written < len(data):
                written += self._stream.write(data[written:])
            self._stream.flush()
            self.size += written
        except OSError as error:
            self._failed = True
            self._undo_partial_write()
            raise write_error(self.target, error) from error

    def close(self) -> None:
        if self._stream and self.target != STANDARD_STREAM:
            self._stream.close()

    def _open(self) -> BinaryIO:
        """Open the target unbuffered, or standard output. "xb" refuses a link, so resolve it."""
        if self.target == STANDARD_STREAM:
            return _standard_output()
        path = os.path.realpath(self.target) if self._mode == "xb" else self.target
        return open(path, self._mode, buffering=0)  # type: ignore[return-value]  # noqa: PTH123

    def _undo_partial_write(self) -> None:
        """Truncate a regular file to its size before the failed write, to leave no half row."""
        if self._stream and self.is_regular:
            with suppress(OSError):
                self._stream.truncate(self.size)
