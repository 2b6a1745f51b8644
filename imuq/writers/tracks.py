"""Tracks to text."""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from imuq.rotation import to_euler
from imuq.settings.output import OutputSettings
from imuq.track import Track
from imuq.writers.decimals import Cells, format_rows


class TrackWriter:
    """Writes a stream of blocks as one track file."""

    def __init__(self, stream: BinaryIO, settings: OutputSettings) -> None:
        self._stream, self._settings, self._started = stream, settings, False

    def write(self, block: Track) -> None:
        """Write a block now, as a live run needs."""
        if not self._started:
            self._stream.write(b"t,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg\n")
            self._started = True
        cells = [Cells(block.t, 9, b"", block.origin)]
        cells += [Cells(c, self._settings.precision) for c in block.q.T]
        cells += [Cells(c, 6) for c in np.degrees(to_euler(block.q)).T]
        self._stream.write(format_rows(cells))

    def finish(self) -> None:
        """Write whatever was held back."""

    def write_all(self, blocks: Iterable[Track]) -> None:
        """Write a whole stream and finish."""
        for block in blocks:
            self.write(block)
        self.finish()
