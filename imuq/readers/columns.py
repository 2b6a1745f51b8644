"""Which columns hold which sensor, or a clock. It goes by names, never by position.

Patterns are matched against the words of `split_unit`.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from imuq.errors import ImuqError, UsageError
from imuq.options import Column
from imuq.readers.table import ABSURD, Header, Rows
from imuq.units import Unit, split_unit

_CHIP = r"(^| |\b(mpu|icm|bm[ix]|bno|[il]sm|imu))"
_TRAILING = r"( (raw|cal|filt|filtered|val|value|axis|data|out))*( \d+)?$"
SENSOR_WORDS = {
    "gyro": (
        r"gyr|giros|гироскоп|陀螺|角速度|ジャイロ|자이로|drehrate|winkelgeschw"
        r"|\bang(ular|le)? ?(vel|rate|speed)|\brot(ation(al)?)? ?(rate|vel|speed)|rate of turn"
        r"|\b(turn|body) ?rate|omega|ω|\bpqr\b|(vitesse|velocidade?|velocità) ang",
        r"(^| )(w|as|rate|rates|rotation rate)( \d+)?$|^w ",
        rf"(?<!high)(?<!low){_CHIP}(g|gy|gr){_TRAILING}",
    ),
    "accel": (
        r"\bacc|accel|acel|accél|(lin|\bl|uncal)acc"
        r"|beschleunig|加速度|가속도|акселерометр|specific force|\bg ?(f|force)\b",
        rf"{_CHIP}(a|ac){_TRAILING}|^a ",
        r"(high|low) g$",
    ),
    "mag": (
        r"\bmag(?!nitude)|magn[eé]t|compass|磁",
        rf"{_CHIP}(m|b|h|mg){_TRAILING}",
    ),
}
"""For each sensor, patterns from the surest to the least sure."""

DECOY = re.compile(
    r"bias|offset|drift|\bcov|\bvar\b|variance|\bstd|sigma|noise|error|\berr\b|accuracy|status"
    r"|setpoint|\bsp\b|\bcmd|command|\bdes\b|desired|target|integral|delta|\binc\b|clip|\btemp"
    r"|\bscale\b|\bgain\b|\brange|^b [wag]\b|\bang(ular)? ?acc|角加速度|header|\bangle$|\bpos\b"
)
"""Triples that describe a sensor, or are made from one, but are not its readings."""

WITHOUT_GRAVITY = re.compile(
    r"\b(lin|lin[eé]a[il]?r?e?|user|free|dynamic|lacc)\b|线性|(lin|linear|free|user)acc"
    r"|\b(without|no|excluding|ohne) g"
)
WITH_GRAVITY = re.compile(r"\btotal|uncal|\b(incl\w*|with) g")
GRAVITY_ALONE = re.compile(
    r"^(?!.*\b(incl\w*|with|without|no|excluding|and|plus)\b).*(\bgrav|\bgra\b|schwerkraft|重力)"
)
ESTIMATE = re.compile(r"\b(est|estim\w+|[eu]?kf|kalman|fused|predicted|truth)\b")
SECOND_CHOICE = re.compile(r"\b(raw|uncal\w*|uncomp\w*|unfilt\w*)\b")

CLOCK = re.compile(
    r"time|stamp|\bzeit|uhrzeit|时间|時間|時刻|시간|время|tiempo|temps\b|tempo\b|epoc|elapsed"
    r"|\bdate|datum|clock|\butc\b|\bunix|^(t|ts|tick|ticks)( \d+)?$"
)
NOT_A_CLOCK = re.compile(
    r"^(?!.*stamp).*(count|packet|\bseq|index|frame|\bstep)"
    r"|\bdt\b|delta|interval|period|duration|\bdiff|zone|latency|delay|exposure|timeout"
)


def sensor_rank(words: str, sensor: str) -> int | None:
    """How surely the words name the sensor, 0 being surest; None if they do not."""
    patterns = SENSOR_WORDS[sensor]
    return next((rank for rank, p in enumerate(patterns) if re.search(p, words)), None)


def sensor_named_in(text: str) -> str | None:
    """The one sensor that a file name or a title names, if it names exactly one."""
    words, _ = split_unit(text)
    named = [sensor for sensor in SENSOR_WORDS if sensor_rank(words, sensor) == 0]
    return named[0] if len(named) == 1 else None


def name_words(name: str) -> str:
    """A stream's name in lower-case words. A last letter, as in `with g`, is no unit there."""
    return split_unit(f"{name[-190:]} .")[0]


def role_of(name: str, sure: bool = True) -> str | None:
    """What a stream's name says that it holds: a sensor, or `gravity`.

    Unless it must be `sure`, a letter such as G will do.
    """
    words = name_words(name)
    if DECOY.search(words):
        return None
    if GRAVITY_ALONE.search(words) and sensor_rank(words, "gyro") != 0:
        return "gravity"
    loose = not sure and len(name) <= 2
    ranks = {sensor: sensor_rank(words, sensor) for sensor in SENSOR_WORDS}
    named = [sensor for sensor, rank in ranks.items() if rank == 0 or (rank and loose)]
    return named[0] if len(named) == 1 else None


# Which columns hold which sensor.

AXIS_SPELLINGS = (
    (("x", "y", "z"), "w"),
    (("roll", "pitch", "yaw"), None),
    (("0", "1", "2"), "3"),
    (("1", "2", "3"), "4"),
    (("p", "q", "r"), None),
)
"""How three axes are written, and the fourth that would show them to be something else."""
_BARE = re.compile(
    r"(axis|values?|val|v|xyz|data|d|raw|uncalibrated|sensor|event|a u|attr|payload"
    r"|measurements?|readings?| )*"
)


@dataclass(frozen=True)
class Triple:
    """A sensor's x, y and z columns, and why they were chosen."""

    columns: tuple[int, ...]
    evidence: str
    words: str = ""
    """What the three names share."""
    rivals: tuple[int, ...] = ()
    """The x columns of other triples that could be this sensor."""
    guessed: bool = False
    """Whether nothing but their place speaks for these columns."""


def column_number(header: Header, column: Column, option: str) -> int:
    """The position, from 0, of a column given by name or by number from 1."""
    wanted = str(column).strip()
    names = list(header.names)
    if isinstance(column, str) and wanted and wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    for simplify in (lambda name: name.lstrip("#% ").lower()), (lambda name: split_unit(name)[0]):
        found = [i for i, name in enumerate(names) if name and simplify(name) == simplify(wanted)]
        if len(found) == 1:
            return found[0]
    raise ImuqError(
        f'{header.source} has no column "{wanted}" ({header.listing()})',
        f"Give {option} a name from the header, or a number from 1.",
    )


def given_triple(header: Header, given: str | Sequence[Column], option: str) -> Triple:
    """The columns that an option names."""
    if joined := header.sensors.get(sensor := option.removeprefix("--")):
        return Triple(joined, option, sensor)  # The option was applied to their own stream.
    parts = given if isinstance(given, tuple) else re.split(r",(?![^(\[]*[)\]])", str(given))
    if len(parts) != 3 or len(set(parts)) != 3:
        raise UsageError(f"{option} is {given!r}", "Give three different columns, as X,Y,Z.")
    columns = tuple(column_number(header, part, option) for part in parts)
    return Triple(columns, option, split_unit(header.names[columns[0]])[0])


def named_triples(header: Header, gyro: Triple | None = None) -> dict[str, Triple]:
    """The best triple for each sensor that the header names, to go with its best gyro or this."""
    chosen = {
        role: replace(best, rivals=tuple(triple.columns[0] for triple in others))
        for role, (best, *others) in triples_by_role(header, gyro).items()
        if role in SENSOR_WORDS
    }
    return chosen | {
        s: Triple(columns, "joined by time", s) for s, columns in header.sensors.items()
    }


def triples_by_role(header: Header, gyro: Triple | None = None) -> dict[str, list[Triple]]:
    """All the triples of each sensor and of `gravity`: those of the gyro's device, best first."""
    parsed = [split_unit(name) for name in header.names]
    ranked = []
    for words, columns in _sibling_triples([words for words, _ in parsed]):
        evidence = header.evidence
        if _BARE.fullmatch(words) and (title := _title(header)):
            words, evidence = title
        if found := _classify(words, parsed[columns[0]][1]):
            role, rank = found
            made = bool(WITHOUT_GRAVITY.search(words)), bool(ESTIMATE.search(words))
            second = bool(SECOND_CHOICE.search(words))
            order = *made, rank, second, not WITH_GRAVITY.search(words), columns[0]
            ranked.append((order, role, Triple(columns, evidence, words)))
    triples: dict[str, list[Triple]] = {}
    for _, role, triple in sorted(ranked, key=lambda entry: entry[0]):
        triples.setdefault(role, []).append(triple)
    if len(gyros := triples.get("gyro", [])) > 1:
        own = next((g for g in gyros if gyro and gyro.columns[0] in g.columns), gyros[0])
        triples = {role: _nearest_first(found, own, gyros) for role, found in triples.items()}
    return triples


def _nearest_first(triples: list[Triple], gyro: Triple, gyros: list[Triple]) -> list[Triple]:
    """Devices differ in the words that tell their gyros apart, or else in their order."""
    words = [set(each.words.split()) for each in gyros]
    telling = set.union(*words) - set.intersection(*words)

    def turn(triple: Triple, among: list[Triple]) -> int:
        return [each for each in among if each.words == triple.words].index(triple)

    def distance(triple: Triple) -> tuple[bool, int, bool]:
        foreign = telling & ({*triple.words.split()} ^ {*gyro.words.split()})
        linear = bool(WITHOUT_GRAVITY.search(triple.words))
        return linear, len(foreign), turn(triple, triples) != turn(gyro, gyros)

    return sorted(triples, key=distance)


def clocks_like_own(header: Header, triple: Triple) -> list[int]:
    """The clock named for a triple's sensor or else the last before it, then others of its kind."""
    parsed = (split_unit(re.sub(r"[ ._]?\d+$", "", name)) for name in header.names)
    kinds = {
        column: (unit, words.split()[-1:])
        for column, (words, unit) in enumerate(parsed)
        if (unit.quantity == "time" if unit else CLOCK.search(words))
    }
    owners = {column: sensor_named_in(header.names[column]) for column in kinds}
    x, sensor = triple.columns[0], sensor_named_in(triple.words)
    heading = [c for c in kinds if owners[c] or c + 1 not in (*kinds, len(header.names))]
    heading.sort(key=lambda c: (not sensor or owners[c] != sensor, c > x, abs(c - x)))
    return [column for column in heading if kinds[column] == kinds[heading[0]]]


def names_axes(names: Sequence[str]) -> bool:
    """Whether three of the names differ only in the axis."""
    return any(_sibling_triples([split_unit(name)[0] for name in names]))


def _sibling_triples(names: Sequence[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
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


def _title(header: Header) -> tuple[str, str] | None:
    """Bare x, y and z are what their stream's name, the line above them or the file's name says."""
    stream, file = PurePath(header.stream).stem, PurePath(header.source).stem
    if role := role_of(stream) or role_of(header.stream, sure=False):
        return name_words(stream) if role_of(stream) else role, "the stream's name"
    for line in reversed(header.preamble[-3:]):
        if sensor := sensor_named_in(line):
            return sensor, "the text above them"
    sensor = name_words(file) if role_of(file) else sensor_named_in(file)
    return (sensor, "the file's name") if sensor else None


def _classify(words: str, unit: Unit | None) -> tuple[str, int] | None:
    """The sensor that a triple is, and how surely. A unit outranks the words."""
    if DECOY.search(words):
        return None
    ranks = {s: rank for s in SENSOR_WORDS if (rank := sensor_rank(words, s)) is not None}
    quantity = unit.quantity if unit else None
    if quantity == "time" and CLOCK.search(words):  # Each axis has a clock.
        return None
    if quantity == "accel" and ranks.get("mag") == 0:  # G is gauss here.
        return "mag", 0
    if GRAVITY_ALONE.search(words) and quantity in ("accel", None) and "gyro" not in ranks:
        return "gravity", 0
    if quantity in SENSOR_WORDS:
        return quantity, ranks.get(quantity, 3)
    if quantity == "angle" and "gyro" in ranks and "angle" not in words.split():
        return "gyro", ranks["gyro"] + 4  # As in gyro_x_deg, which means deg/s.
    if quantity in ("angle", "other") or not ranks:
        return None
    # After a name for the whole chip, as in accelgyro_a_x, the last word decides.
    last = words.split()[-1]
    sensor = min(ranks, key=lambda s: (ranks[s], sensor_rank(last, s) is None))
    return sensor, ranks[sensor]


def rising_column(head: Rows, taken: Collection[int] = ()) -> int | None:
    """The only column that rises as steadily as a clock. One that rises by 1 counts packets."""
    rising = [c for c in head.columns.keys() - taken if _rise(head, c) not in (None, 1)]
    return rising[0] if len(rising) == 1 else None


def _rise(head: Rows, column: int) -> float | None:
    """The median step of a column that rises steadily."""
    values = head.numbers(column)[:1000]
    steps = np.diff(values[np.abs(values) < ABSURD])
    steady = len(steps) >= 3 and np.mean(steps >= 0) > 0.98 and np.mean(steps > 0) > 0.3
    return float(np.median(steps)) if steady else None


def names_by_place(head: Rows, role: str, exactly: bool) -> tuple[str, ...] | None:
    """Names for a stream of one sensor that has no header: its clocks, then x, y and z.

    Unless there must be `exactly` three, biases may follow, and an accuracy or an id go before.
    """
    numeric = [c for c in sorted(head.columns) if np.isfinite(head.numbers(c)).any()]
    while len(numeric) > 4 and np.ptp(head.numbers(numeric[0])) == 0:  # Such as a subject's number.
        del numeric[0]
    clocks: list[int] = []
    while len(numeric) > 3:
        # Readings may rise for a while too, but they are small beside a second clock.
        first, last = (
            _rise(head, c) is not None and (not clocks or np.nanmax(head.numbers(c)) > 100)
            for c in (numeric[0], numeric[-1])
        )
        if not first and (clocks or not last):
            break
        clocks.append(numeric.pop(0 if first else -1))
    if len(numeric) < 3 or (exactly and len(numeric) > 3):
        return None
    varying = [c for c in numeric if np.nanstd(head.readings([c]))]
    fractional = [c for c in numeric if np.nansum(head.readings([c]) % 1)]
    axes = next(found for found in (fractional, varying, numeric) if len(found) >= 3)
    names = {c: f"{role} {axis}" for c, axis in zip(axes, "xyz", strict=False)}
    timed = [c for c in clocks if _rise(head, c) != 1 or len(clocks) == 1]
    names |= {c: f"time {n}" if n > 1 else "time" for n, c in enumerate(timed, 1)}
    return tuple(names.get(column, "") for column in range(len(head.columns)))
