"""The binary log formats, told apart by their first bytes."""

import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from imuq.errors import ImuqError, printable
from imuq.readers.binary.ardupilot import open_dataflash
from imuq.readers.binary.px4 import open_ulog
from imuq.readers.binary.ros import open_bag
from imuq.readers.sheet import Rows, Sheet


@dataclass(frozen=True)
class BinaryFormat:
    """A format, how its files start, and what opens a path and a `--topic`."""

    name: str
    magic: bytes
    open: Callable[[Path, str | None], AbstractContextManager[Sheet]]


ROS2_BAG = BinaryFormat("ROS 2 bag", b"SQLite format 3\0", open_bag)
FORMATS = (
    BinaryFormat("ROS 1 bag", b"#ROSBAG V", open_bag),
    ROS2_BAG,
    BinaryFormat("MCAP file", b"\x89MCAP", open_bag),
    BinaryFormat("PX4 ULog", b"ULog\x01\x12\x35", open_ulog),
    BinaryFormat("ArduPilot log", b"\xa3\x95\x80", open_dataflash),
)


def binary_format(path: str | Path) -> BinaryFormat | None:
    """The format of a file or bag folder. Pipes are not looked into, which would drain them."""
    try:
        if (Path(path) / "metadata.yaml").is_file():
            return ROS2_BAG
        if str(path) == "-" or not Path(path).is_file():
            return None
        with Path(path).open("rb") as file:
            start = file.read(16)
    except OSError:  # Opening it as a table will say why.
        return None
    return next((known for known in FORMATS if start.startswith(known.magic)), None)


@contextmanager
def open_binary(known: BinaryFormat, path: Path, topic: str | None) -> Iterator[Sheet]:
    """Open a file of the format, turning its library's failures into messages."""

    def guarded(rows: Iterator[Rows]) -> Iterator[Rows]:
        while True:
            with _library_call(known, path):
                block = next(rows, None)
            if block is None:
                return
            yield block

    with ExitStack() as stack:
        with _library_call(known, path):
            sheet = stack.enter_context(known.open(path, topic))
        yield Sheet(sheet.heading, guarded(sheet.rows))


@contextmanager
def _library_call(known: BinaryFormat, path: Path) -> Iterator[None]:
    """These libraries raise anything on a damaged file, and print into what may be the track."""
    try:
        with redirect_stdout(io.StringIO()):
            yield
    except ImuqError:
        raise
    except Exception as error:
        cause = printable(str(error) or type(error).__name__, 120).rstrip(".")
        raise ImuqError(
            f"Cannot read {path} ({known.name}): {cause}. If it is damaged or was not closed, "
            "repair it with its own tools, or export the IMU's messages as CSV."
        ) from error
