"""Where output goes, so that nothing is lost.

`guard` checks a command's files against each other before work starts. Then a `whole_file` appears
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

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")
_drafts: set[Path] = set()

# A path; `-` for a standard stream; or None for a file that was not asked for.
Name = str | Path | None


def guard(
    inputs: Iterable[Name],
    outputs: Iterable[Name],
    must_be_new: Iterable[Name] = (),
    remedy: str = "",
) -> None:
    """Refuse an output that is an input or another output, under any name.

    An input is listed as often as it is read. Those that `must_be_new` may replace no file at all,
    and `remedy` says how to allow it.
    """
    read: set[Hashable] = set()
    for name, times in Counter(name for name in inputs if name is not None).items():
        if not name:
            raise UsageError("The name of an input file is empty", "Look for an unset variable.")
        if times > 1 and (name == STANDARD_STREAM or is_pipe(name)):
            what = "Standard input (-)" if name == STANDARD_STREAM else f"The pipe {name}"
            raise UsageError(f"{what} can be read only once", "Save it, and name the file.")
        read |= _keys_of_input(name)
    written: set[Hashable] = set()
    for name in filter(None, outputs):
        if str(name).endswith(("/", os.sep)):
            raise ImuqError(f"Cannot write {name}: it is a folder", "Add the name of a file.")
        keys = _keys(name, sys.stdout) | ({"standard output"} if name == STANDARD_STREAM else set())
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


def _keys_of_input(name: str | Path) -> set[Hashable]:
    """The `_keys` of an input; for a folder, also those of the logs in it."""
    keys = _keys(name, sys.stdin)
    if os.path.isdir(name):
        from imuq.readers.formats.files import folder_members

        keys = keys.union(*(_keys(Path(name, member), None) for member in folder_members(name)))
    return keys


def _keys(name: str | Path, standard: TextIO | None) -> set[Hashable]:
    """Keys that are equal for two names of one file; none for a terminal, socket or /dev/null."""
    try:
        if name != STANDARD_STREAM:
            found = Path(name).stat()
        else:
            found = os.fstat(standard.fileno() if standard else -1)
    except (OSError, ValueError):
        return set() if name == STANDARD_STREAM else {os.path.normcase(os.path.realpath(name))}
    shared = stat.S_ISCHR(found.st_mode) or stat.S_ISSOCK(found.st_mode)
    return set() if shared else {(found.st_dev, found.st_ino)}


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
    if sys.stdout is None:
        raise OSError("it is closed")
    return sys.stdout.buffer


def remove_drafts() -> None:
    """Delete the unfinished files, for a process that is about to be ended by a signal."""
    for draft in _drafts:
        draft.unlink(missing_ok=True)


def write_error(target: str | Path, error: OSError) -> ImuqError | BrokenPipeError:
    """The exception for a failed write: an ImuqError, or BrokenPipeError if the reader left."""
    closed_on_windows = WINDOWS and error.errno == errno.EINVAL and target == STANDARD_STREAM
    if isinstance(error, BrokenPipeError) or closed_on_windows:
        return BrokenPipeError(errno.EPIPE, error.strerror)
    remedy = "Check the folder and its free space"
    if isinstance(error, PermissionError):
        remedy = "Close it in Excel or whatever has it open" if WINDOWS else "Check its permissions"
    problem = f"Cannot write {output_name(target)}: {error.strerror or error}"
    return ImuqError(problem, f"{remedy}, or choose another place with -o.")


def make_folder(name: str | Path) -> Path:
    """The folder, made if it is not there."""
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"Cannot make the folder {name}: {error.strerror}"
        raise ImuqError(problem, "Choose another with --output-dir.") from error
    return Path(name)


@contextmanager
def whole_file(target: str | Path) -> Iterator[BinaryIO]:
    """Open `target` (`-` is standard output) so that a failure leaves what was there before.
    Readers turn their own OSErrors into ImuqErrors, so one that arrives here is from writing."""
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
    """A name in the current folder that carries the date and time and is not taken."""
    stem = time.strftime("live-%Y-%m-%d-%H%M%S")
    names = (f"{stem}{f'-{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


class GrowingFile:
    """A file that a live run appends to. It is checked at once, but created at the first write."""

    def __init__(self, target: str, overwrite: bool) -> None:
        self.target, self.name, self.size = target, output_name(target), 0
        self.is_regular = target != STANDARD_STREAM and not is_stream(target)
        self._stream: BinaryIO | None = None
        self._failed = False
        self._mode = "ab" if not self.is_regular else "wb" if overwrite else "xb"
        if self.is_regular:
            try:
                self._try(Path(os.path.realpath(target)))
            except OSError as error:
                raise write_error(target, error) from error

    @staticmethod
    def _try(path: Path) -> None:
        """Raise OSError if the path cannot be written, and leave it as it was."""
        is_new = not os.path.lexists(path)
        path.open("ab").close()
        if is_new:
            path.unlink()

    def append(self, data: bytes) -> None:
        """Hand the bytes to the system. After one failure, later ones are ignored."""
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
            self._cut_back()
            raise write_error(self.target, error) from error

    def close(self) -> None:
        if self._stream and self.target != STANDARD_STREAM:
            self._stream.close()

    def _open(self) -> BinaryIO:
        if self.target == STANDARD_STREAM:
            return _standard_output()
        path = os.path.realpath(self.target) if self._mode == "xb" else self.target
        return open(path, self._mode, buffering=0)  # type: ignore[return-value]  # noqa: PTH123

    def _cut_back(self) -> None:
        """Remove the part of a row that a full disk let through."""
        if self._stream and self.is_regular:
            with suppress(OSError):
                self._stream.truncate(self.size)
