"""From a live run's conditioned samples to its track and its recording."""

import io
import os
from collections import deque
from contextlib import suppress

from imuq.blocks import Floats, Mark, Stage
from imuq.errors import ImuqError, UsageError
from imuq.pipeline.tracking import live_tracker
from imuq.readers.meaning.decide import Meaning
from imuq.readers.ports.port import Arrival
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.live import LiveSettings
from imuq.settings.output import OutputSettings
from imuq.settings.tracking import TrackSettings
from imuq.track import Track
from imuq.writers import samples as recording
from imuq.writers.edits import Edits, chosen_edits
from imuq.writers.live.files import GrowingFile, dated_name
from imuq.writers.live.window import Window
from imuq.writers.tracks import TrackWriter

RESCUED_BYTES = 1 << 20


class Outputs:
    """Every block is in the system's hands before the next is taken."""

    def __init__(
        self,
        live: LiveSettings,
        tracking: TrackSettings,
        writing: OutputSettings,
        axes: str | None,
        report: Report,
    ) -> None:
        live_tracker(tracking, Report(), 1.0, axes)  # Refuses bad settings before any sample comes.
        target = live.output or dated_name(writing.suffix)
        if live.record and os.path.realpath(live.record) == os.path.realpath(target):
            raise UsageError(f"The track and --record would both go to {target}. Change one.")
        self.track = GrowingFile(target, live.overwrite)
        self.record = GrowingFile(live.record, live.overwrite) if live.record else None
        self.window: Window | None = None
        self.count = 0
        """Of the samples that have reached the track."""
        self.attitude: Floats | None = None
        self.zero_next = False
        self._tracking, self._axes, self._report = tracking, axes, report
        self._tracker: Stage[Samples, Track] | None = None
        self._text = io.BytesIO()
        self._writer = TrackWriter(self._text, writing, report)
        self._zeroing = Edits(*chosen_edits(OutputSettings(), report))  # For what is shown.
        self._zeroed = False

    def write(self, samples: Samples, meaning: Meaning) -> None:
        if self.zero_next:
            samples = samples.mark(Mark.ZERO, slice(1))
            self.zero_next, self._zeroed = False, True
        self._tracker = self._tracker or live_tracker(
            self._tracking, self._report, meaning.gyro_unit, self._axes
        )
        try:
            if self.record:
                header = b"" if self.record.size else recording.header(samples)
                self.record.append(header + recording.rows(samples))
        finally:  # One file's failure must not cost the other its rows.
            self._put(self._tracker.push(samples))

    def finish(self) -> None:
        """Write what was held back, and close the files."""
        try:
            self._put(self._tracker.flush() if self._tracker else None)
            self._writer.finish()
        finally:
            try:
                self._save()
            finally:
                for file in filter(None, (self.track, self.record)):
                    file.close()

    def _put(self, track: Track | None) -> None:
        if not track:
            return
        self._writer.write(track)
        self._save()
        self.count += len(track)
        for shown in self._zeroing.push(track) if self._zeroed else [track]:
            self.attitude = shown.q[-1]
            if self.window:
                self.window.add(shown)

    def _save(self) -> None:
        text = self._text.getvalue()
        self._text.seek(0)
        self._text.truncate()
        self.track.append(text)


class Rescue:
    """The latest bytes, to be saved if an error keeps their samples out of the track."""

    def __init__(self) -> None:
        self._pieces: deque[bytes] = deque()
        self._size = 0

    def keep(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            self._pieces.append(arrival.data)
            self._size += len(arrival.data)
        while self._size > RESCUED_BYTES:
            self._size -= len(self._pieces.popleft())

    def save(self, report: Report) -> None:
        """A failure here must not hide the error that led to it."""
        with suppress(ImuqError):
            file = GrowingFile(dated_name(".capture"), overwrite=False)
            file.append(b"".join(self._pieces))
            file.close()
            report.state("rescued", f"{file.name}: the latest bytes, which `imuq integrate` reads")
