"""Open any log as a Sheet, choosing the reader by what the file holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from imuq.readers.binary.formats import binary_format, open_binary
from imuq.readers.devices import one_device
from imuq.readers.protocols.capture import open_capture
from imuq.readers.sheet import Sheet
from imuq.readers.streams import Progress, open_stream
from imuq.readers.table.reader import open_table
from imuq.report import Report
from imuq.settings.reading import ReadSettings


@contextmanager
def open_sheet(
    path: str | Path, settings: ReadSettings, report: Report, progress: Progress | None = None
) -> Iterator[Sheet]:
    """Open a table, a serial capture, a bag or a flight log. `-` is standard input."""
    if binary := binary_format(path):
        with open_binary(binary, Path(path), settings.topic) as sheet:
            yield sheet
        return
    with open_stream(path, settings.topic, progress) as stream:
        capture = open_capture(stream.head, stream.rest, stream.name, settings.protocol, report)
        yield capture or one_device(open_table(stream, report), settings.topic)
