"""Output that appears whole or not at all."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from imuq.errors import ImuqError, UsageError

STANDARD_STREAM = "-"


def refuse_to_replace(target: str | Path, inputs: Iterable[str | Path]) -> None:
    """Raise if the target is one of the inputs, under any name."""
    if str(target) == STANDARD_STREAM or not os.path.isfile(target):  # noqa: PTH113 (never raises)
        return
    for source in inputs:
        try:
            found = os.fstat(0) if str(source) == STANDARD_STREAM else Path(source).stat()
        except OSError:
            continue
        if os.path.samestat(found, Path(target).stat()):
            raise UsageError(f"{target} is an input and would be replaced. Choose another with -o.")


def write_error(target: str | Path, error: OSError) -> ImuqError:
    """The message for a failed write."""
    name = "standard output" if str(target) == STANDARD_STREAM else target
    return ImuqError(
        f"Cannot write {name}: {error.strerror or error}. "
        "Check the folder and its free space, or choose another place with -o."
    )


def make_folder(name: str | Path) -> Path:
    """The folder, made if it is not there."""
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ImuqError(
            f"Cannot make the folder {name}: {error.strerror}. Choose another with --output-dir."
        ) from error
    return Path(name)


@contextmanager
def whole_file(target: str | Path, inputs: Iterable[str | Path] = ()) -> Iterator[BinaryIO]:
    """Open `target` (`-` is standard output) so that a failure leaves what was there before.

    Readers turn their own OSErrors into ImuqErrors, so one that arrives here is from writing.
    """
    refuse_to_replace(target, inputs)
    try:
        if str(target) == STANDARD_STREAM:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif Path(target).exists() and not Path(target).is_file():  # A device or a named pipe.
            with Path(target).open("wb") as stream:
                yield stream
        else:
            with _draft_of(Path(os.path.realpath(target))) as stream:
                yield stream
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(target, error) from error


@contextmanager
def _draft_of(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".imuq-{os.urandom(6).hex()}.part")
    try:
        with draft.open("xb") as stream:
            yield stream
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
