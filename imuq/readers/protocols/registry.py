"""The protocols by name, and how to tell them apart."""

from imuq.readers.protocols.decoder import Decoder
from imuq.readers.protocols.labelled import Labelled
from imuq.readers.protocols.lines import Lines
from imuq.readers.protocols.mavlink import Mavlink
from imuq.readers.protocols.text import is_text
from imuq.readers.protocols.vectornav import VectorNav
from imuq.readers.protocols.witmotion import WitMotion, WitMotionBle
from imuq.readers.protocols.ximu3 import Ximu3, Ximu3Binary
from imuq.readers.protocols.xsens import Xsens

BINARY: dict[str, type[Decoder]] = {
    "witmotion": WitMotion,
    "xsens": Xsens,
    "ximu3-binary": Ximu3Binary,
    "witmotion-ble": WitMotionBle,
    "mavlink": Mavlink,
}
TEXT: dict[str, type[Decoder]] = {
    "vectornav": VectorNav,
    "ximu3": Ximu3,
    "labelled": Labelled,
    "lines": Lines,
}
DECODERS = BINARY | TEXT
"""Those with the firmest signs come first."""


def detect(data: bytes) -> str | None:
    """The protocol of a piece of a stream, if there is enough of it to tell."""
    candidates = TEXT if is_text(data) else DECODERS
    return next((name for name, kind in candidates.items() if kind.recognises(data)), None)
