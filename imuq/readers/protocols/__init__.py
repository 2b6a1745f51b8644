"""What serial IMUs send. Each protocol is a Decoder with one entry here."""

from imuq.readers.protocols import vendors
from imuq.readers.protocols.decoder import Decoder, is_text
from imuq.readers.protocols.labelled import Labelled
from imuq.readers.protocols.lines import Lines
from imuq.readers.protocols.mavlink import Mavlink

BINARY: dict[str, type[Decoder]] = {
    "witmotion": vendors.WitMotion,
    "xsens": vendors.Xsens,
    "ximu3-binary": vendors.Ximu3Binary,
    "witmotion-ble": vendors.WitMotionBle,
    "mavlink": Mavlink,
}
TEXT: dict[str, type[Decoder]] = {
    "vectornav": vendors.VectorNav,
    "ximu3": vendors.Ximu3,
    "labelled": Labelled,
    "lines": Lines,
}
DECODERS = BINARY | TEXT  # By the name that --protocol takes, with the most distinctive first.
SAMPLES_TO_FIT = 4


def detect(data: bytes, wanted: str | None = None) -> str | None:
    """The name of the protocol of a piece of a stream; None if it has none or is too short. With a
    `wanted` protocol no other is tried, and SAMPLES_TO_FIT decoded samples also suffice."""
    if wanted:
        (trial := DECODERS[wanted]("The stream")).feed(data)
        return wanted if trial.samples >= SAMPLES_TO_FIT or trial.recognises(data) else None
    candidates = TEXT if is_text(data) else DECODERS
    return next((name for name, kind in candidates.items() if kind.recognises(data)), None)
