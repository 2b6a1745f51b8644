"""VectorNav's ASCII sentences, after the VN-100 user manual."""

import binascii
import functools
import operator
import re

from imuq.readers.protocols.decoder import named, triple
from imuq.readers.protocols.text import Line, TextDecoder

SENSORS = (*triple("mag"), *triple("accel", "m/s2"), *triple("gyro", "rad/s"))

SENTENCES = {"YMR": (3, 12), "QMR": (4, 13), "IMU": (0, 11)}
"""Where the sensors start among a sentence's numbers, and how many numbers it has."""
REGISTERS = {"27": "YMR", "15": "QMR", "54": "IMU"}
"""The registers whose `$VNRRG` replies hold the same numbers."""

_SENTENCE = re.compile(r"\$(VN[A-Z]{3},[ -#%-)+-~]*)\*([0-9A-Fa-f]{4}|[0-9A-Fa-f]{2}|XX)")
_SIGNATURE = re.compile(rb"\$VN[A-Z]{3},[-+.,\w]+\*\w\w(?:\w\w)?[\r\n]")
_FIELD_OF_TABLE = re.compile(rb"[,;\t\"']\$VN")


class VectorNav(TextDecoder):
    """`$VNYMR`, `$VNQMR` and `$VNIMU`. An appended `T` count has no fixed unit, so is not read."""

    format = "VectorNav sentences"
    advice = "Set its asynchronous output (register 6) to YMR, QMR or IMU."

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return len(_SIGNATURE.findall(data)) - len(_FIELD_OF_TABLE.findall(data)) >= 2

    def _read(self, line: Line) -> None:
        sentences = _SENTENCE.findall(line.text)
        self._drop(max(1, line.text.count("$VN")) - len(sentences))
        for body, check in sentences:
            try:
                self._read_sentence(line, body, check)
            except ValueError:
                self._drop()

    def _read_sentence(self, line: Line, body: str, check: str) -> None:
        if check != "XX" and int(check, 16) != checksum(body.encode(), len(check)):
            raise ValueError("wrong checksum")
        kind, *fields = body.removeprefix("VN").split(",")
        if kind == "RRG":
            kind = REGISTERS.get(fields.pop(0), kind)
        if kind not in SENTENCES:
            return
        first, count = SENTENCES[kind]
        numbers = [float(field) for field in fields if not field.startswith(("S", "T"))]
        if len(numbers) != count:
            raise ValueError("wrong length")
        self._add_at(line, named(SENSORS, numbers[first:]))


def checksum(body: bytes, digits: int) -> int:
    """The check of the bytes between `$` and `*`: two hex digits of XOR, or four of CRC-16."""
    return binascii.crc_hqx(body, 0) if digits == 4 else functools.reduce(operator.xor, body, 0)
