"""Step 4 of reading: which columns hold which sensor or a clock, by name and never by position.

Patterns are matched against the lower-case words that `split_unit` gives: `gyroX_dps` is `gyro x`.
A role is `gyro`, `accel`, `mag`, or `gravity` for gravity alone. A triple is a sensor's x, y and z
columns. A stream is one file, sheet or topic of a recording. A lower rank is a better match.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

from imuq.errors import ImuqError, UsageError
from imuq.options import Column
from imuq.readers.table import Header
from imuq.units import Unit, split_unit

_CHIP = r"(^| |\b(mpu|icm|bm[ix]|bno|[il]sm|imu))"
_TRAILING = r"( (raw|cal|filt|filtered|val|value|axis|data|out))*( \d+)?$"
# For each sensor, patterns from the most specific to the least.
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
UNIT_ONLY_RANK, ANGLE_UNIT_RANK = 3, 4  # After any pattern: a unit alone; a gyro in `deg`.
TITLE_LINES = 3  # Above the header, in which a title may name the sensor.
MAX_NAME_CHARACTERS = 190  # Of a stream's name, from its end.

# Triples that describe a sensor, or are made from one, but are not its readings.
NOT_READINGS = re.compile(
    r"bias|offset|drift|\bcov|\bvar\b|variance|\bstd|sigma|noise|error|\berr\b|accuracy|status"
    r"|setpoint|\bsp\b|\bcmd|command|\bdes\b|desired|target|integral|delta|\binc\b|clip|\btemp"
    r"|\bscale\b|\bgain\b|\brange|^b [wag]\b|\bang(ular)? ?acc|角加速度|header|\bangle$|\bpos\b"
)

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
    """The index of the sensor's first pattern that the words match, 0 being best; or None."""
    patterns = SENSOR_WORDS[sensor]
    return next((rank for rank, p in enumerate(patterns) if re.search(p, words)), None)


def sensor_named_in(text: str) -> str | None:
    """The one sensor that a file name or a title names, if it names exactly one."""
    words, _ = split_unit(text)
    named = [sensor for sensor in SENSOR_WORDS if sensor_rank(words, sensor) == 0]
    return named[0] if len(named) == 1 else None


def name_words(name: str) -> str:
    """A stream's name as lower-case words. The dot stops a last `g` being taken for a unit."""
    return split_unit(f"{name[-MAX_NAME_CHARACTERS:]} .")[0]


def role_of(name: str, sure: bool = True) -> str | None:
    """The one role in a stream's name, or None. If not `sure`, a letter such as `G` counts."""
    words = name_words(name)
    if NOT_READINGS.search(words):
        return None
    if GRAVITY_ALONE.search(words) and sensor_rank(words, "gyro") != 0:
        return "gravity"
    loose = not sure and len(name) <= 2
    ranks = {sensor: sensor_rank(words, sensor) for sensor in SENSOR_WORDS}
    named = [sensor for sensor, rank in ranks.items() if rank == 0 or (rank and loose)]
    return named[0] if len(named) == 1 else None


# How three axes are written, and the fourth that would show them to be something else.
AXIS_SPELLINGS = (
    (("x", "y", "z"), "w"),
    (("roll", "pitch", "yaw"), None),
    (("0", "1", "2"), "3"),
    (("1", "2", "3"), "4"),
    (("p", "q", "r"), None),
)
_BARE = re.compile(  # Words that name no sensor, as in `value x`.
    r"(axis|values?|val|v|xyz|data|d|raw|uncalibrated|sensor|event|a u|attr|payload"
    r"|measurements?|readings?| )*"
)


@dataclass(frozen=True)
class Triple:
    """A sensor's x, y and z columns, and why they were chosen."""

    columns: tuple[int, ...]
    reason: str
    words: str = ""  # What the three names share.
    alternatives: tuple[int, ...] = ()  # The x columns of other triples that could be this sensor.
    guessed: bool = False  # Whether only their position suggests these columns.


def column_index(header: Header, column: Column, option: str) -> int:
    """The index, from 0, of the column that `option` names or numbers from 1; else raises."""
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
    problem = f'{header.source} has no column "{wanted}" ({header.listing()})'
    raise ImuqError(problem, f"Give {option} a name from the header, or a number from 1.")


def given_triple(header: Header, given: str | Sequence[Column], option: str) -> Triple:
    """The Triple for an option's X,Y,Z, split at commas outside brackets; raises if invalid."""
    parts = given if isinstance(given, tuple) else re.split(r",(?![^(\[]*[)\]])", str(given))
    if len(parts) != 3 or len(set(parts)) != 3:
        raise UsageError(f"{option} is {given!r}", "Give three different columns, as X,Y,Z.")
    columns = tuple(column_index(header, part, option) for part in parts)
    return Triple(columns, option, split_unit(header.names[columns[0]])[0])


def units_in_names(header: Header, triple: Triple, *quantities: str) -> list[Unit]:
    """The distinct units of these quantities that a triple's column names state."""
    units = dict.fromkeys(split_unit(header.names[column])[1] for column in triple.columns)
    return [unit for unit in units if unit and unit.quantity in quantities]


def named_without_gravity(header: Header, triple: Triple) -> bool:
    """Whether the names say that gravity was removed. ROS's `linear_acceleration` includes it."""
    return bool(WITHOUT_GRAVITY.search(triple.words)) and header.logger.name != "ROS"


def named_triples(header: Header, gyro: Triple | None = None) -> dict[str, Triple]:
    """The best triple for each sensor in the header, preferring the device of the `gyro`."""
    return {
        role: replace(best, alternatives=tuple(triple.columns[0] for triple in others))
        for role, (best, *others) in triples_by_role(header, gyro).items()
        if role in SENSOR_WORDS
    }


def triples_by_role(header: Header, gyro: Triple | None = None) -> dict[str, list[Triple]]:
    """All the header's triples by role, best first: measured before derived, calibrated before raw.
    With several gyros, the device of `gyro`, or else of the best one, comes first."""
    parsed = [split_unit(name) for name in header.names]
    ranked = []
    for words, columns in _sibling_triples([words for words, _ in parsed]):
        reason = header.name_source
        if _BARE.fullmatch(words) and (title := _title(header)):
            words, reason = title
        if found := _classify(words, parsed[columns[0]][1]):
            role, rank = found
            derived = bool(WITHOUT_GRAVITY.search(words)), bool(ESTIMATE.search(words))
            is_raw = bool(SECOND_CHOICE.search(words))
            order = *derived, rank, is_raw, not WITH_GRAVITY.search(words), columns[0]  # Sort key.
            ranked.append((order, role, Triple(columns, reason, words)))
    triples: dict[str, list[Triple]] = {}
    for _, role, triple in sorted(ranked, key=lambda entry: entry[0]):
        triples.setdefault(role, []).append(triple)
    if len(gyros := triples.get("gyro", [])) > 1:
        own = next((g for g in gyros if gyro and gyro.columns[0] in g.columns), gyros[0])
        triples = {role: _nearest_first(found, own, gyros) for role, found in triples.items()}
    return triples


def _nearest_first(triples: list[Triple], gyro: Triple, gyros: list[Triple]) -> list[Triple]:
    """The triples, with those of the same device as `gyro` first.
    Devices are identified by the words in which the `gyros` differ, or else by column order."""
    words = [set(each.words.split()) for each in gyros]
    distinguishing = set.union(*words) - set.intersection(*words)

    def occurrence(triple: Triple, among: list[Triple]) -> int:
        """The triple's index among those with the same words: 1 for a second `gyro x, y, z`."""
        return [each for each in among if each.words == triple.words].index(triple)

    def distance(triple: Triple) -> tuple[bool, int, bool]:
        """A sort key: lacks gravity, number of words of another device, other `occurrence`."""
        foreign = distinguishing & ({*triple.words.split()} ^ {*gyro.words.split()})
        linear = bool(WITHOUT_GRAVITY.search(triple.words))
        return linear, len(foreign), occurrence(triple, triples) != occurrence(gyro, gyros)

    return sorted(triples, key=distance)


def clocks_of_one_kind(header: Header, triple: Triple) -> list[int]:
    """The indices of the triple's own time column, then of the others with the same unit and last
    word; empty if none. Its own is the one named for its sensor, or else the nearest before it."""
    parsed = (split_unit(re.sub(r"[ ._]?\d+$", "", name)) for name in header.names)
    kinds = {
        column: (unit, words.split()[-1:])
        for column, (words, unit) in enumerate(parsed)
        if (unit.quantity == "time" if unit else CLOCK.search(words))
    }
    owners = {column: sensor_named_in(header.names[column]) for column in kinds}
    x, sensor = triple.columns[0], sensor_named_in(triple.words)
    # A sensor's clock is named for it, or is followed by a column that is not a time.
    clocks = [c for c in kinds if owners[c] or c + 1 not in (*kinds, len(header.names))]
    clocks.sort(key=lambda c: (not sensor or owners[c] != sensor, c > x, abs(c - x)))
    return [column for column in clocks if kinds[column] == kinds[clocks[0]]]


def names_axes(names: Sequence[str]) -> bool:
    """Whether three of the column names differ only in the axis, as `gx`, `gy` and `gz` do."""
    return any(_sibling_triples([split_unit(name)[0] for name in names]))


def _sibling_triples(names: Sequence[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield (shared words, column indices) for each three names that differ only in the axis."""
    unused: dict[str, list[int]] = {}  # The columns of each name that are in no triple yet.
    for column, name in enumerate(names):
        unused.setdefault(name, []).append(column)
    for axes, fourth in AXIS_SPELLINGS:
        for name in names:
            for match in reversed(list(re.finditer(axes[0], name))):
                before, after = name[: match.start()], name[match.end() :]
                siblings = [before + axis + after for axis in axes]
                if all(map(unused.get, siblings)) and f"{before}{fourth}{after}" not in unused:
                    words = " ".join(f"{before} {after}".split())
                    if axes[0] in ("roll", "p") and words in ("", "speed"):  # As `p`, `rollspeed`.
                        words = "rate" if words or axes[0] == "p" else "angle or rate of axis"
                    yield words, tuple(unused[sibling].pop(0) for sibling in siblings)
                    break


def _title(header: Header) -> tuple[str, str] | None:
    """For columns named only x, y and z: (words naming their sensor, where they were found), or
    None. They come from the stream's name, else the lines above the header, else the file's."""
    stream, file = PurePath(header.stream).stem, PurePath(header.source).stem
    if role := role_of(stream) or role_of(header.stream, sure=False):
        return name_words(stream) if role_of(stream) else role, "the stream's name"
    for line in reversed(header.preamble[-TITLE_LINES:]):
        if sensor := sensor_named_in(line):
            return sensor, "the text above them"
    sensor = name_words(file) if role_of(file) else sensor_named_in(file)
    return (sensor, "the file's name") if sensor else None


def _classify(words: str, unit: Unit | None) -> tuple[str, int] | None:
    """The (role, rank) of a triple with these words and unit, or None. A unit overrides words."""
    if NOT_READINGS.search(words):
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
        return quantity, ranks.get(quantity, UNIT_ONLY_RANK)
    if quantity == "angle" and "gyro" in ranks and "angle" not in words.split():
        return "gyro", ranks["gyro"] + ANGLE_UNIT_RANK  # As in gyro_x_deg, which means deg/s.
    if quantity in ("angle", "other") or not ranks:
        return None
    # After a name for the whole chip, as in accelgyro_a_x, the last word decides.
    last = words.split()[-1]
    sensor = min(ranks, key=lambda s: (ranks[s], sensor_rank(last, s) is None))
    return sensor, ranks[sensor]
