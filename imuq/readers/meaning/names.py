"""The words that name sensors and clocks. They are matched against `split_unit`'s words."""

import re

from imuq.readers.meaning.units import split_unit

SENSOR_WORDS = {
    "gyro": (
        r"gyr|giros|гироскоп|陀螺|角速度|ジャイロ|자이로|drehrate|winkelgeschw"
        r"|\bang(ular|le)? ?(vel|rate|speed)|\brot(ation(al)?)? ?(rate|vel|speed)|rate of turn"
        r"|\b(turn|body) ?rate|omega|ω|\bpqr\b|(vitesse|velocidade?|velocità) ang",
        r"(^| )(w|as|rate|rates|rotation rate)( \d+)?$|^w ",
        r"(^| )(g|gy|gr)( (raw|cal|filt|filtered))?( \d+)?$",
    ),
    "accel": (
        r"\bacc|accel|acel|beschleunig|加速度|가속도|акселерометр|specific force|\bg ?(f|force)\b",
        r"(^| )(a|ac)( (raw|cal|filt|filtered))?( \d+)?$|^a ",
    ),
    "mag": (
        r"\bmag(?!nitude)|magnet|compass|磁",
        r"(^| )(m|b|h|mg)( (raw|cal|filt|filtered))?( \d+)?$",
    ),
}
"""For each sensor, patterns from the surest to the least sure."""

DECOY = re.compile(
    r"bias|offset|drift|\bcov|\bvar\b|variance|\bstd|sigma|noise|error|\berr\b|accuracy|status"
    r"|setpoint|\bsp\b|\bcmd|command|\bdes\b|desired|target|integral|delta|\binc\b|clip|\btemp"
    r"|\bscale\b|\bgain\b|\brange|^b [wag]\b|\bang(ular)? ?acc|角加速度|heading|\bangle$|\bpos\b"
)
"""Triples that describe a sensor, or are made from one, but are not its readings."""

WITHOUT_GRAVITY = re.compile(r"\b(lin|linear|lineare|user|free|dynamic)\b|线性|linacc|freeacc")
SECOND_CHOICE = re.compile(r"\b(raw|uncal\w*|uncomp\w*|unfilt\w*|gravity)\b")

CLOCK = re.compile(
    r"time|stamp|\bzeit|uhrzeit|时间|時間|時刻|시간|время|tiempo|temps\b|tempo\b|epoch|elapsed"
    r"|\bdate|datum|clock|\butc\b|\bunix|^(t|ts|tick|ticks)( \d+)?$"
)
NOT_A_CLOCK = re.compile(
    r"count|packet|\bseq|index|frame|\bdt\b|delta|interval|period|duration|\bdiff|\bstep|zone"
    r"|latency|delay|exposure|timeout"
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
