"""Step 1: open any file or folder as a Recording, choosing the reader by its first bytes.
A Recording is a set of named streams (files, sheets or topics), each of which opens as a Table."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

from imuq.errors import ImuqError, printable
from imuq.options import ReadSettings
from imuq.readers.attitudes import named_attitudes
from imuq.readers.columns import named_triples
from imuq.readers.formats import files
from imuq.readers.formats.bags import open_bag
from imuq.readers.formats.containers import open_mat, open_numpy, open_parquet, open_workbook
from imuq.readers.formats.delimited import open_delimited
from imuq.readers.formats.events import open_events
from imuq.readers.formats.flight_logs import is_tlog, open_dataflash, open_ulog, without_stamps
from imuq.readers.formats.layout import MIN_NUMBERS, find_layout
from imuq.readers.formats.records import open_records
from imuq.readers.protocols import DECODERS, detect
from imuq.readers.protocols.decoder import MONITOR_PREFIX, Decoder
from imuq.readers.streams import Recording
from imuq.readers.table import Header, Rows, Streams, Table, is_number
from imuq.report import Report
from imuq.rotation.forms import QUATERNION, euler_form
from imuq.samples import SENSORS


@dataclass(frozen=True)
class Format:
    """A file format that a library reads: how to recognise it, and `open(path, topic, report)`."""

    name: str
    start: bytes  # A regex for a file's first bytes.
    open: Callable[[Path, str | None, Report], AbstractContextManager[Streams]]
    member: str | None = None  # For a format that is a zip: a regex for its list of members.

    def fits(self, start: bytes, listing: str) -> bool:
        """Whether a file's first bytes, or the listing of a zip's members, are in this format."""
        zipped = self.member and re.search(self.member, listing, re.M)
        return bool(zipped or re.match(self.start, start, re.S))


ROS2_BAG = Format("ROS 2 bag", rb"SQLite format 3\0.*topics", open_bag)
FORMATS = (
    Format("ROS 1 bag", rb"#ROSBAG V", open_bag),
    ROS2_BAG,
    Format("MCAP file", rb"\x89MCAP", open_bag),
    Format("PX4 ULog", rb"ULog\x01\x12\x35", open_ulog),
    Format("ArduPilot log", rb"\xa3\x95\x80", open_dataflash),
    Format("workbook", rb"\xd0\xcf\x11\xe0", open_workbook, r"^(\[Content_Types\].xml|mimetype)$"),
    Format("MAT file", rb"MATLAB \d\.\d MAT-file", open_mat),
    Format("numpy file", rb"\x93NUMPY", open_numpy, r"\A(.*\.npy\n)+\Z"),
    Format("Parquet file", rb"PAR1", open_parquet),
)

_AS_CSV = "Export the IMU's data as CSV."
# The formats that are not read: their first bytes, their name, and the remedy.
UNREAD = (
    (
        rb".{0,1000}?H Product:Blackbox",
        "a raw Betaflight or INAV blackbox log",
        "Turn it into CSV with blackbox_decode, or export it from Blackbox Explorer.",
    ),
    (rb"MD\xfc\x03", "an Axivity .cwa file", "Export it as CSV with OmGui or cwa-convert."),
    (
        rb"(File created .{0,200})?\[header\].*\[column names\]",
        "a Racelogic VBOX file",
        "Export the rates of roll, pitch and yaw as CSV with VBOX Test Suite.",
    ),
    (
        rb"(?:[^\n]*\n){0,5}?(header|angular_velocity): *\r?\n +\w+:",
        "a YAML dump of a ROS topic",
        "Record a bag instead, or echo the topic with --csv in ROS 2 or -p in ROS 1.",
    ),
    (
        rb"(.{512})?\x89HDF\r\n",
        "an HDF5 file",
        "Read the arrays with h5py, and save them as .npz or give them to imuq.integrate.",
    ),
    (rb"\s*\[\s*\[\s*[-\d\[\"]", "nested JSON, a list of lists", "Save it as CSV, with a header."),
    (rb"SQLite format 3\0", "an SQLite database, and no ROS 2 bag", _AS_CSV),
    (rb"\x80[\x02-\x05][\x95c}\](]", "a Python pickle, which is not safe to open", _AS_CSV),
    (rb"ARROW1", "an Arrow or Feather file", "Save it as Parquet."),
    (rb"\s*<(\?xml|!DOCTYPE|html)", "XML or a web page", _AS_CSV),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (rb".{4}ftyp", "a video", "Extract its gyro data as .gcsv or CSV, with Gyroflow for example."),
    (rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8", "a picture or a document", "Give the log itself."),
    (
        rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar|PK\x03\x04",
        "an archive that imuq does not open, or one inside another",
        "Unpack it, and give the log or its folder.",
    ),
    *(
        (known.start, f"a {known.name} in a pipe or an archive", "Give it as a file of its own.")
        for known in FORMATS
    ),
)


@contextmanager
def open_source(
    path: str | Path,
    settings: ReadSettings,
    report: Report,
    progress: files.Progress | None = None,
    for_times: bool = False,
) -> Iterator[Table]:
    """Yield a path's main table, joining no sensors on. With `for_times` it may be a bare list."""
    with ExitStack() as stack:
        opener = Opener(stack, settings, report, progress, for_times)
        yield opener.recording(path).main_table(settings.topic, any_topic=True)


@dataclass(frozen=True)
class Opener:
    """Opens paths as Recordings. The files stay open until `stack` is closed."""

    stack: ExitStack
    settings: ReadSettings
    report: Report
    progress: files.Progress | None = None
    for_times: bool = False  # Whether only times are wanted, so that a bare list is accepted.

    def recording(self, path: str | Path, side_by_side: int = 1) -> Recording:
        """Open a file, a zip, a folder or `-` (stdin), choosing the reader by the first bytes.
        `side_by_side` is the number of files read at once, which divides the size of a read."""
        name = files.name_of(path)
        if str(path) != "-" and os.path.isdir(path):
            if os.path.isfile(Path(path, "metadata.yaml")) and _holds_a_bag(Path(path)):
                return self._by_library(ROS2_BAG, Path(path))
            return self._of_members(name, files.folder_members(path), partial(self._in, path), path)
        file = self.stack.enter_context(files.open_file(path, self.progress))
        start, archive = file.peek(), None
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):  # A zip, or an empty zip.
            with files.reading(name):
                archive = self.stack.enter_context(zipfile.ZipFile(file))
        listing = "".join(f"{member}\n" for member in archive.namelist()) if archive else ""
        for fmt in FORMATS if str(path) != "-" and os.path.isfile(path) else ():
            if fmt.fits(start, listing):
                return self._by_library(fmt, Path(path))
        if archive is None:
            recording = self._of_bytes(files.byte_stream(file, name, side_by_side))
            recording.metadata = recording.metadata or _metadata_in(Path(path).parent)
            return recording

        def open_member(member: str) -> Recording:
            with files.reading(inner := f"{name}/{printable(member)}"):
                file = self.stack.enter_context(archive.open(member))
            return self._of_bytes(files.byte_stream(file, inner, len(SENSORS)))

        return self._of_members(name, files.likely_logs(archive.namelist()), open_member, archive)

    def _in(self, folder: str | Path, member: str) -> Recording:
        """Open the file `member` in a folder, with reads sized for one open file per sensor."""
        return self.recording(Path(folder, member), len(SENSORS))

    def _of_members(
        self, name: str, members: list[str], open_member: Callable[[str], Recording], root: Any
    ) -> Recording:
        """A Recording whose streams are the files `members` of `root`, a folder or a ZipFile, each
        opened on demand. A sole file that --topic does not name is itself the Recording."""

        def open_table(member: str) -> Table:
            """Open a file's main table. A file of several streams is also kept in `inner`."""
            table = (inner := open_member(member)).unfiltered_main_table()
            if len(inner.streams) > 1:
                recording.inner[member] = inner
            else:
                table.header = replace(table.header, stream=member)
            return table

        recording = Recording(name, {m: partial(open_table, m) for m in members}, of_files=True)
        if len(members) == 1 and not recording.find(self.settings.topic):
            return open_member(members[0])
        for member in members:
            if PurePosixPath(member).name == METADATA:
                folder = zipfile.Path(root) if isinstance(root, zipfile.ZipFile) else Path(root)
                recording.metadata = _metadata_in(folder.joinpath(*member.split("/")[:-1]))
        return recording

    def _by_library(self, fmt: Format, path: Path) -> Recording:
        """Open a file with its format's library. Every call to that goes through _library_call."""

        def guarded_rows(rows: Iterator[Rows]) -> Iterator[Rows]:
            while True:
                with _library_call(fmt, path):
                    block = next(rows, None)
                if block is None:
                    return
                yield block

        def guarded_table(opener: Callable[[], Table]) -> Table:
            with _library_call(fmt, path):
                table = opener()
            table.rows = guarded_rows(table.rows)
            return table

        with _library_call(fmt, path):
            streams = self.stack.enter_context(fmt.open(path, self.settings.topic, self.report))
        return Recording(str(path), {n: partial(guarded_table, s) for n, s in streams.items()})

    def _of_bytes(self, stream: files.ByteStream) -> Recording:
        """A Recording from bytes that are JSON records, rows that each name their sensor, a saved
        serial stream or a delimited table. Raises for a format that is listed in UNREAD."""
        name, protocol, report = stream.name, self.settings.protocol, self.report
        for start, what, remedy in () if protocol else UNREAD:
            if re.match(start, stream.head[: files.START_BYTES], re.S):
                raise ImuqError(f"{name} is {what}", remedy)
        if is_tlog(stream.head):  # A telemetry log: MAVLink frames, each after a timestamp.
            frames = without_stamps(stream)
            stream, protocol = files.ByteStream(name, next(frames), frames), "mavlink"
        metadata: dict[str, str] = {}
        if self.for_times and (padded := _padded_time_list(stream)):
            table = open_delimited(padded, report)
            table.header = replace(table.header, format=LIST)
            return Recording.of(table)
        if not protocol and (
            streams := open_records(stream, metadata) or open_events(stream, report)
        ):
            if "" not in streams:  # A sole table has the name "".
                return Recording(name, streams, metadata=metadata)
            table = streams[""]()
        else:
            capture = open_capture(stream.head, stream.rest, name, protocol, report)
            table = capture or open_delimited(stream, report)
        # In a track that imuq wrote, `t` is seconds however slow the rows are.
        names = table.header.names
        ours = _IMUQ_TIME.match(stream.head) and (self.for_times or named_attitudes(table.header))
        if ours or names[: len(STANDARD_NAMES)] == STANDARD_NAMES:
            table.header = replace(table.header, names=("t (s)", *names[1:]))
        return Recording.of(table)


STANDARD_NAMES = ("t", *QUATERNION.names, *euler_form().names)
_IMUQ_TIME = re.compile(rb'(t,[^\n]*\n|\{"t":)-?\d+\.\d{9},')  # `t` first, with 9 decimals.
# Where Sensor Logger names the phone's system: a row of keys over a row of values.
METADATA = "Metadata.csv"


def _metadata_in(folder: Path | zipfile.Path) -> dict[str, str]:
    """The keys and values in a folder's Metadata.csv; empty if there is none."""
    with suppress(ImuqError, csv.Error), files.reading(METADATA):
        if (path := folder / METADATA).is_file():
            with path.open("rb") as file:
                text = file.read(files.START_BYTES).decode(errors="replace")
            return next(csv.DictReader(text.splitlines(), restval=""), {})
    return {}


def _holds_a_bag(folder: Path) -> bool:
    """Whether a folder has a .db3 or .mcap file."""
    return any(re.search(r"\.(db3|mcap)", name) for name in files.folder_members(folder))


@contextmanager
def _library_call(fmt: Format, path: Path) -> Iterator[None]:
    """Silence a library's printing and warnings, and turn any exception into an ImuqError."""
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    except ImuqError:
        raise
    except Exception as error:
        cause = printable(str(error) or type(error).__name__, 120).rstrip(".")
        repair = "repair it with its own tools, or export the IMU's data as CSV"
        problem = f"Cannot read {path} ({fmt.name}): {cause}"
        raise ImuqError(problem, f"If it is damaged or was not closed, {repair}.") from error


HEAD_BYTES = 1 << 16
PIECE_BYTES = 1 << 18  # Decoded at a time, which bounds the memory that is used.
_PREFIXED_LINE = re.compile(b"\n" + MONITOR_PREFIX.pattern.encode())  # `12:00:01.250 -> `


def open_capture(
    head: bytes, rest: Iterator[bytes], source: str, protocol: str | None, report: Report
) -> Table | None:
    """Decode a saved serial stream, `head` then `rest`, as a table. If no `protocol` is given and
    the bytes are a plain text table or in no known protocol, return None with `rest` unread."""
    if protocol is None:
        protocol = detect(head[:HEAD_BYTES])
        plain_text = protocol == "lines" or (protocol == "labelled" and _has_gyro_header(head))
        if protocol is None or (plain_text and not _PREFIXED_LINE.search(head)):
            return None
    decoder = DECODERS[protocol](source)
    rows = _decode(decoder, chain([head], rest), report)
    first = next(rows, None)
    if first is None or decoder.header is None:
        remedy = f"{decoder.advice} If it is another format, name that with --protocol."
        raise ImuqError(f"{source}, read as {decoder.format}, holds no gyro samples", remedy)
    return Table(decoder.header, chain([first], rows))


def _has_gyro_header(head: bytes) -> bool:
    """Whether the bytes start a text table whose header row names a gyro's three columns."""
    layout = find_layout(head[:HEAD_BYTES].decode(errors="replace").splitlines())
    return bool(layout and "gyro" in named_triples(Header("", "", layout.names)))


def _decode(decoder: Decoder, chunks: Iterable[bytes], report: Report) -> Iterator[Rows]:
    """Feed the chunks to the decoder and yield its rows; at the end, warn of any dropped data."""
    for chunk in chunks:
        for start in range(0, len(chunk), PIECE_BYTES):
            if rows := decoder.feed(chunk[start : start + PIECE_BYTES]):
                yield rows
    if rows := decoder.end():
        yield rows
    remedy = "The bytes were damaged before they were saved. The track steps across the loss."
    decoder.warn_of_drops(report, remedy)


LIST = "list of times"
_NUMERIC_ROW = re.compile(rb'(?m)^(?![#%])(?:[^\n]*[,;\t])? *"?[-+]?\.?\d[^\r\n]*')


def _padded_time_list(stream: files.ByteStream) -> files.ByteStream | None:
    """A list of times with columns of zeros appended, since a table needs MIN_NUMBERS numbers in a
    row. None if the stream is JSON, has no row of numbers, or has enough columns already."""
    if stream.head.startswith(b"{") or not (first := _NUMERIC_ROW.search(stream.head)):
        return None
    row = first[0].strip().decode(errors="replace")
    delimiter = next((d for d in "\t;," if d in row), " " if " " in row and ":" not in row else ",")
    if (missing := MIN_NUMBERS - sum(map(is_number, row.split(delimiter)))) <= 0:
        return None

    def padded(text: bytes, cell: str) -> bytes:
        """The text with at least two copies of `cell` appended to each line that is not blank."""
        ending = max(missing, 2) * (delimiter + cell).encode() + b"\n"
        return b"".join(line + ending if line.strip() else b"\n" for line in text.splitlines())

    body = files.whole_lines(chain([stream.head[first.start() :]], stream.rest), stream.name)
    rows = (padded(text, "0") for text in body)
    head = padded(stream.head[: first.start()], "unused") + next(rows)
    return files.ByteStream(stream.name, head, rows)
