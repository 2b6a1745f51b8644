"""Which columns hold which sensor."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from imuq.errors import ImuqError, UsageError
from imuq.readers.meaning.names import (
    DECOY,
    SECOND_CHOICE,
    SENSOR_WORDS,
    WITHOUT_GRAVITY,
    sensor_named_in,
    sensor_rank,
)
from imuq.readers.meaning.units import Unit, split_unit
from imuq.readers.sheet import Heading
from imuq.settings.reading import Column

AXIS_SPELLINGS = (
    (("x", "y", "z"), "w"),
    (("roll", "pitch", "yaw"), None),
    (("0", "1", "2"), "3"),
    (("1", "2", "3"), "4"),
    (("p", "q", "r"), None),
)
"""How three axes are written, and the fourth that would show them to be something else."""


@dataclass(frozen=True)
class Triple:
    """A sensor's x, y and z columns, and why they were chosen."""

    columns: tuple[int, ...]
    evidence: str
    words: str = ""
    """What the three names share."""
    rivals: tuple[int, ...] = ()
    """The x columns of other triples that could be this sensor."""


def column_number(heading: Heading, column: Column, option: str) -> int:
    """The position, from 0, of a column given by name or by number from 1."""
    wanted = str(column).strip()
    names = list(heading.names)
    if isinstance(column, str) and wanted and wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    for simplify in (lambda name: name.lstrip("#% ").lower()), (lambda name: split_unit(name)[0]):
        found = [i for i, name in enumerate(names) if name and simplify(name) == simplify(wanted)]
        if len(found) == 1:
            return found[0]
    raise ImuqError(
        f'{heading.source} has no column "{wanted}" ({heading.listing()}). '
        f"Give {option} a name from the header, or a number from 1."
    )


def given_triple(heading: Heading, given: str | Sequence[Column], option: str) -> Triple:
    """The columns that an option names."""
    parts = re.split(r",(?![^(\[]*[)\]])", given) if isinstance(given, str) else given
    if len(parts) != 3 or len(set(parts)) != 3:
        raise UsageError(f"{option} is {given!r}. Give three different columns, as X,Y,Z.")
    columns = tuple(column_number(heading, part, option) for part in parts)
    return Triple(columns, option, split_unit(heading.names[columns[0]])[0])


def named_triples(heading: Heading) -> dict[str, Triple]:
    """The best triple for each sensor that the header names."""
    parsed = [split_unit(name) for name in heading.names]
    candidates: dict[str, list[tuple[tuple[int, ...], Triple]]] = {}
    for words, columns in _triples([words for words, _ in parsed]):
        evidence = heading.evidence
        if words in ("", "axis", "value", "values", "val", "xyz") and (title := _title(heading)):
            words, evidence = title
        if found := _classify(words, parsed[columns[0]][1]):
            sensor, rank = found
            order = (bool(WITHOUT_GRAVITY.search(words)), rank, bool(SECOND_CHOICE.search(words)))
            entry = (*order, columns[0]), Triple(columns, evidence, words)
            candidates.setdefault(sensor, []).append(entry)

    chosen = {}
    for sensor, entries in candidates.items():
        best, *others = (triple for _, triple in sorted(entries, key=lambda entry: entry[0]))
        rivals = tuple(triple.columns[0] for triple in others)
        chosen[sensor] = Triple(best.columns, best.evidence, best.words, rivals)
    return chosen


def _triples(names: Sequence[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Sets of three names that differ only in the axis, each with the words that they share."""
    free: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        free.setdefault(name, []).append(column)
    for axes, fourth in AXIS_SPELLINGS:
        for name in names:
            for match in reversed(list(re.finditer(axes[0], name))):
                before, after = name[: match.start()], name[match.end() :]
                siblings = [before + axis + after for axis in axes]
                if all(map(free.get, siblings)) and f"{before}{fourth}{after}" not in free:
                    words = " ".join(f"{before} {after}".split())
                    if axes[0] in ("roll", "p") and words in ("", "speed"):
                        words = "rate" if words or axes[0] == "p" else "angle or rate of axis"
                    yield words, tuple(free[sibling].pop(0) for sibling in siblings)
                    break


def _title(heading: Heading) -> tuple[str, str] | None:
    """Bare x, y and z are whatever the line above them, or else the file's name, says."""
    titles = [(line, "the text above them") for line in reversed(heading.preamble[-3:])]
    for text, evidence in [*titles, (PurePath(heading.source).name, "the file's name")]:
        if sensor := sensor_named_in(text):
            return sensor, evidence
    return None


def _classify(words: str, unit: Unit | None) -> tuple[str, int] | None:
    """The sensor that a triple is, and how surely. A unit outranks the words."""
    if DECOY.search(words):
        return None
    ranks = {s: rank for s in SENSOR_WORDS if (rank := sensor_rank(words, s)) is not None}
    quantity = unit.quantity if unit else None
    if quantity == "accel" and ranks.get("mag") == 0:  # G is gauss here.
        return "mag", 0
    if quantity in SENSOR_WORDS:
        return quantity, ranks.get(quantity, 3)
    if quantity == "angle" and "gyro" in ranks and "angle" not in words.split():
        return "gyro", ranks["gyro"] + 4  # As in gyro_x_deg, which means deg/s.
    if quantity in ("angle", "other") or not ranks:
        return None
    sensor = min(ranks, key=ranks.__getitem__)
    return sensor, ranks[sensor]
