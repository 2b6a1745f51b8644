"""Tracks to text, in every form that `--to` names."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, cast

import numpy as np

from imuq.edits import Alongside, Derived, Rates, UnwrappedAngles, beside, chosen_edits
from imuq.errors import UsageError
from imuq.options import WITH_EULER_ANGLES, OutputSettings
from imuq.report import Report
from imuq.rotation.forms import (
    ACCELERATION_NAMES,
    FIXED_FORMS,
    PER_RADIAN,
    QUATERNION,
    SIGMA_NAMES,
    Form,
    axis_angle_form,
    euler_form,
)
from imuq.sampling import ESTIMATION_ROWS, Sampling
from imuq.stream import Block, Chain, Floats, Stage, call_ahead
from imuq.track import Track, rising
from imuq.writers.decimals import Cells, format_rows

TIME_DECIMALS = 9
DEGREE_DECIMALS = 6  # At least. Degrees have three decimals fewer than the other values.


class TrackWriter:
    """Writes a track's blocks as one text file, after the edits that `settings` ask for.
    `times` are those to resample at. `sensors` has each OpenSim column's name and track; the first
    track is ignored, as that column holds the blocks that are written."""

    def __init__(
        self,
        stream: BinaryIO,
        settings: OutputSettings,
        report: Report | None = None,
        times: Iterable[Block] | None = None,
        sensors: Sequence[tuple[str, Iterable[Track]]] = (("imu", ()),),
    ) -> None:
        self._stream, self._settings = stream, settings
        self._text: TrackText | None = None  # The formatter, made from the first block.
        self.rows = 0  # The number of rows written.
        report = report or Report()
        self._sensor_names = [name for name, _ in sensors]
        edits = chosen_edits(settings, report, times)
        if settings.to == "opensim":  # OpenSim refuses a time that repeats.
            edits.append(_Rising())
            edits += [Alongside(*other, beside, report) for other in sensors[1:]]  # Adds columns.
        elif settings.to == "rates":
            edits.append(Rates(settings.rate_frame))
        elif settings.unwrap:
            edits.append(UnwrappedAngles(settings.sequence))
        self._edits: Stage[Track, Track] = Chain(*edits)

    def write(self, block: Track) -> None:
        """Write a block now, as a live run needs. Only `rates` and `--zero` hold rows back."""
        self._stream.writelines(encode() for encode in self._encoders(self._edits.push(block)))

    def finish(self) -> None:
        """End the stream: write the rows that the edits still hold back."""
        self._stream.writelines(encode() for encode in self._encoders(self._edits.flush()))

    def write_all(self, blocks: Iterable[Track]) -> None:
        """Write all the blocks and finish. A second thread formats them while the next are read."""
        self._stream.writelines(call_ahead(self._encoders(self._edits.run(blocks))))

    def _encoders(self, blocks: Iterable[Track]) -> Iterator[Callable[[], bytes]]:
        """Yield functions that each format a part of the edited blocks, so that another thread can
        call them. Also writes the header at the first block, and counts the rows."""
        for block in blocks:
            if self._text is None:
                self._text = TrackText(self._settings, block, self._sensor_names)
                self._stream.write(self._text.header)
            self.rows += len(block)
            yield from (partial(self._text.encode, part) for part in block.split())


class TrackText:
    """Formats a track's header and rows. It is stateless, so any thread can encode any block."""

    def __init__(self, settings: OutputSettings, first: Track, sensors: Sequence[str]) -> None:
        """The `first` block decides the optional columns. `sensors` name OpenSim's columns."""
        self._groups = _groups(settings)
        if settings.to == "opensim" and sensors[1:]:
            self._groups.append(_Group.derived("", QUATERNION.names * len(sensors[1:])))
        if first.sigma is not None and settings.to not in ("rates", "tum", "opensim"):
            sigma = _Group("", SIGMA_NAMES, lambda block: np.degrees(cast(Floats, block.sigma)))
            self._groups.append(sigma)
        if first.acceleration is not None and settings.to not in ("tum", "opensim"):
            columns = ACCELERATION_NAMES[first.acceleration_frame]
            self._groups.append(_Group("", columns, lambda b: cast(Floats, b.acceleration)))
        names = [name for group in self._groups for name in group.names]
        in_degrees = max(DEGREE_DECIMALS, settings.precision - 3)
        self._decimals = [in_degrees if n.endswith("_deg") else settings.precision for n in names]
        self._json = settings.to == "jsonl"
        self.header, self._row_start, self._row_end = b"", b"", b"\n"
        if self._json:
            self._row_start, self._row_end = b'{"t":', b"}\n"
            self._prefixes = [f',"{name}":'.encode() for name in names]  # Before each value.
        elif settings.to == "opensim":
            self.header = _opensim_header(first, sensors)
            self._prefixes = [b"\t", b",", b",", b","] * len(sensors)
        elif settings.to == "tum":
            self._prefixes = [b" 0 0 0 ", b" ", b" ", b" "]  # TUM's position x y z is 0 0 0.
        else:
            self.header = ",".join(["t", *names]).encode() + b"\n"
            self._prefixes = [b","] * len(names)

    def encode(self, block: Track) -> bytes:
        """The block's rows as lines of text. In JSON, nan and inf become null."""
        columns = (column for group in self._groups for column in group.values(block).T)
        cells = [Cells(block.t, TIME_DECIMALS, self._row_start, block.origin)]
        cells += map(Cells, columns, self._decimals, self._prefixes)
        text = format_rows(cells, self._row_end)
        for value in (b":nan", b":inf", b":-inf") if self._json else ():
            text = text.replace(value, b":null")
        return text


class _Rising(Stage[Track, Track]):
    """Drops each row whose time is not later than that of every row before it."""

    def __init__(self) -> None:
        self._latest = -np.inf  # s: the largest time so far.

    def push(self, block: Track) -> Iterator[Track]:
        yield rising(block, self._latest)
        self._latest = max(self._latest, block.t.max())


def _opensim_header(first: Track, sensors: Sequence[str]) -> bytes:
    """The header of an OpenSim .sto table of quaternions, with a column for each sensor."""
    labels = [re.sub(r"[^\w.-]", "_", name) for name in sensors]  # "left foot" → "left_foot".
    if len(set(labels)) < len(labels):
        raise UsageError(f"Two of the columns {', '.join(labels)} have one name", "Rename a track.")
    step = Sampling.of(first.t[:ESTIMATION_ROWS]).interval
    lines = [f"DataRate={1 / step:.6f}"] if step else []
    lines += ["DataType=Quaternion", "version=3", "endheader", "\t".join(["time", *labels]), ""]
    return "\n".join(lines).encode()


def describe(settings: OutputSettings) -> str:
    """A phrase for the summary that says what the output's columns hold under these settings."""
    meaning = "; ".join(group.meaning for group in _groups(settings))
    return f"TUM trajectory: positions of 0; {meaning}" if settings.to == "tum" else meaning


@dataclass(frozen=True)
class _Group:
    """Output columns that one function computes, with their names and their description."""

    meaning: str  # A phrase for the summary.
    names: tuple[str, ...]
    values: Callable[[Track], Floats]  # From a block to its (n, len(names)) values.

    @classmethod
    def of(cls, form: Form) -> "_Group":
        """The columns of a block's attitudes in one representation, such as Euler angles."""
        return cls(form.meaning, form.names, lambda block: form.encode(block.q))

    @classmethod
    def derived(cls, meaning: str, names: Iterable[str], scale: float = 1.0) -> "_Group":
        """A group for the `Derived.values` that a stage attached to the block, times `scale`."""
        return cls(meaning, tuple(names), lambda block: cast(Derived, block).values * scale)


def _groups(settings: OutputSettings) -> list[_Group]:
    """The groups of columns that the settings ask for, after the time."""
    unit = "rad" if settings.radians else "deg"
    if settings.to in WITH_EULER_ANGLES:
        form = euler_form(settings.sequence, unit)
        angles = _Group.of(form)
        if settings.unwrap:
            angles = _Group.derived(f"{form.meaning}, unwrapped", form.names, PER_RADIAN[unit])
        return [angles] if settings.to == "euler" else [_Group.of(QUATERNION), angles]
    if settings.to == "rates":
        frame = settings.rate_frame
        names = [f"omega_{frame}_{axis}_rad_s" for axis in "xyz"]
        names += [f"alpha_{frame}_{axis}_rad_s2" for axis in "xyz"]
        return [_Group.derived(f"angular velocity and acceleration in the {frame} frame", names)]
    forms = FIXED_FORMS | {"axis-angle": axis_angle_form(unit)}
    forms |= {"tum": FIXED_FORMS["xyzw"], "opensim": QUATERNION}
    return [_Group.of(forms[settings.to])]
