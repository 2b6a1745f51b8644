"""MAVLink 1 and 2: reading an autopilot's IMU messages, and asking it for them.

Frames are found here; pymavlink checks and unpacks them. Its own parser skips the whole claimed
length of a false start, and good frames with it.
"""

import itertools
import math
import re
from collections import defaultdict, deque
from typing import Any, NamedTuple

from imuq.errors import import_extra
from imuq.readers.protocols import decoder
from imuq.readers.protocols.decoder import BinaryDecoder, Dialogue, MessageKind, named, triple
from imuq.units import GRAVITY

VERSION_1 = 0xFE  # The first byte of a MAVLink 1 frame. MAVLink 2 has 0xFD.
OVERHEAD_1, OVERHEAD_2, SIGNATURE = 8, 12, 13  # Bytes besides the payload, by version.
SIGNED = 0x01  # MAVLink 2's flag for a frame with a signature.
LONGEST_STEP = 16  # In sequence numbers, from one frame to the next on a link that loses some.
# What its checksum covers, in either version, and the checksum.
HEARTBEAT = re.compile(
    rb"(?s)(?:\xfe(\x09...\0.{9})|\xfd(\x09\0....\0\0\0.{9}))(..)(?![^\xfd\xfe])"
)
HEARTBEAT_CRC_EXTRA = b"\x32"

GYRO, ACCEL, MAG = triple("gyro", "rad/s"), triple("accel", "m/s2"), triple("mag")


class Message(NamedTuple):
    """A message's id, its longest frame, its time field, and the factors to µs, rad/s and m/s²."""

    id: int
    size: int
    time_field: str
    time_scale: float
    gyro_scale: float = 1e-3
    accel_scale: float = GRAVITY / 1000
    remark: str = ""


MESSAGES = {  # In order of preference.
    "HIGHRES_IMU": Message(105, 75, "time_usec", 1, 1.0, 1.0),
    "SCALED_IMU": Message(26, 36, "time_boot_ms", 1000),
    "RAW_IMU": Message(27, 41, "time_usec", 1, remark=", taken as ArduPilot's mrad/s and milli-g"),
    "SCALED_IMU2": Message(116, 36, "time_boot_ms", 1000),
    "SCALED_IMU3": Message(129, 36, "time_boot_ms", 1000),
}
NAMES = list(MESSAGES)


class Mavlink(BinaryDecoder):
    """Reads one kind of IMU message, from one IMU of one sender."""

    format = "MAVLink"
    advice = (
        "Set the autopilot to stream HIGHRES_IMU, SCALED_IMU or RAW_IMU on this port. imuq asks "
        "for them, unless --listen-only is given, but a signed or one-way link takes no requests."
    )
    start = re.compile(rb"[\xfd\xfe]")

    def __init__(self, source: str) -> None:
        super().__init__(source)
        module = "pymavlink.dialects.v20.ardupilotmega"
        self._dialect = import_extra(module, "mavlink", f"{source} is MAVLink, which")
        self._link = self._dialect.MAVLink(None)  # Used only to check and unpack frames.
        self._sender = b""  # The system and component ids of the last valid frame.
        self.dialogue: StreamRequests = StreamRequests(self._dialect)

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether there is a run of frames, or a valid heartbeat, all that may come unasked."""
        return super().recognises(data) or any(
            _crc(first + second + HEARTBEAT_CRC_EXTRA) == check
            for first, second, check in HEARTBEAT.findall(data)
        )

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        """The size in bytes of the frame at `data[at]`; NO_FRAME if bad; None if incomplete."""
        if len(data) < at + 3:
            return None
        version, length, flags = data[at : at + 3]
        if version == VERSION_1:
            size = length + OVERHEAD_1
        elif flags & ~SIGNED:
            return decoder.NO_FRAME
        else:
            size = length + OVERHEAD_2 + SIGNATURE * flags
        return size if len(data) >= at + size else None

    @classmethod
    def _belong_together(cls, frames: list[bytes]) -> bool:
        """Whether frames have one sender and close sequence numbers. This needs no pymavlink."""
        numbers = [frame[2 if frame[0] == VERSION_1 else 4] for frame in frames]
        steps = {(b - a) % 256 for a, b in itertools.pairwise(numbers)}
        return len(set(map(_sender, frames))) == 1 and max(steps) <= LONGEST_STEP

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        """The number of headers of the chosen IMU message in the damaged bytes."""
        if not self._kind_counts:
            return 0
        message_id = MESSAGES[NAMES[min(self._kind_counts).rank]].id
        return len(re.findall(rb"(?s)(?:\xfe.{4}|\xfd.{6})\x%02x" % message_id, damage))

    def _is_valid(self, frame: bytes) -> bool:
        """Unpack a frame into `_message`, for `_read`, and return whether its checksum is right. An
        unknown type passes if it is from the last sender and has no second header inside."""
        try:
            self._message = self._link.decode(bytearray(frame))
        except self._dialect.MAVError:
            return False
        if isinstance(self._message, self._dialect.MAVLink_unknown):  # Its checksum is not known.
            # A frame that is cut in its header takes its id and payload from the next one.
            header = rb"(?s)(?:\xfe..|\xfd....)" + re.escape(self._sender)
            return _sender(frame) == self._sender and not re.search(header, frame[1:])
        return True

    def _read(self, frame: bytes) -> None:
        """Store the unpacked `_message` as a sample if it is an IMU's, and inform the dialogue."""
        message, self._sender = self._message, _sender(frame)
        if not (kind := MESSAGES.get(name := message.get_type())):
            self.dialogue.on_message(frame, message)
            return
        time = getattr(message, kind.time_field) * kind.time_scale
        readings = {"time (us)": time}
        readings |= named(GYRO, (message.xgyro, message.ygyro, message.zgyro), kind.gyro_scale)
        readings |= named(ACCEL, (message.xacc, message.yacc, message.zacc), kind.accel_scale)
        if any(mag := (message.xmag, message.ymag, message.zmag)):
            readings |= named(MAG, mag)
        instance = message.id if "id" in message.fieldnames else 0  # Else `id` is the message's.
        imu = f"IMU {instance} of system {self._sender[0]}/{self._sender[1]}"
        message_kind = MessageKind(NAMES.index(name), f"MAVLink {name}, {imu}{kind.remark}")
        self._add(readings, message_kind)
        if self._chosen_kind in (None, message_kind):
            self.dialogue.on_imu_message(frame, name, time, chosen=self._chosen_kind is not None)


def _sender(frame: bytes) -> bytes:
    """A frame's system and component ids, as two bytes."""
    return frame[3:5] if frame[0] == VERSION_1 else frame[5:7]


def _crc(data: bytes) -> bytes:
    """CRC-16/MCRF4XX."""
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x8408 * (crc & 1)
    return crc.to_bytes(2, "little")


# Not a ground station's 255, whose heartbeats hold off ArduPilot's failsafe or set it off.
OWN_SYSTEM = 254
HEARTBEAT_SECONDS = 1.0
LISTENING_SECONDS = 0.25  # Before the first request, to learn the rates that are to be put back.
ANSWER_SECONDS = 1.0
RATE_STAMPS = 5  # A message's rate is measured on this many latest timestamps.
STOPPED_SECONDS = 2.5
# ArduPilot refuses more than 0.8 times its loop rate, which is 50 Hz on a plane or a rover.
RATES_HZ = (200, 100, 50, 25, 10, 5)
LINK_SHARE = 0.5  # Of the link's bytes, the most that is asked for.
MIN_GRANTED_FRACTION = 0.6  # Of the requested rate. A stream this fast counts as granted.
RAW_SENSORS_BYTES = 150  # The group of messages in which an ArduPilot before 4.0 sends RAW_IMU.
STOP, DEFAULT_RATE = -1, 0  # As intervals.


class Request(NamedTuple):
    """A request for a message at a rate in Hz."""

    name: str
    rate: int
    as_group: bool = False  # By REQUEST_DATA_STREAM, for firmware without SET_MESSAGE_INTERVAL.

    @property
    def stream(self) -> "Request":
        """The request without its rate, as a key for the stream that it changes."""
        return self._replace(rate=0)


class StreamRequests(Dialogue):
    """Sends heartbeats, and tries one request after another until an IMU message comes fast.
    A refusal leads to the next lower rate, and a second without the message to the next message."""

    def __init__(self, dialect: Any) -> None:
        super().__init__()
        self._dialect = dialect  # pymavlink's module of message definitions.
        self._link = dialect.MAVLink(None, OWN_SYSTEM, dialect.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._version_1 = True  # Every autopilot reads it, and version 2 would switch some over.
        self._target = b""  # The autopilot's system and component ids; empty until it sends.
        self._chosen: str | None = None  # The message that the decoder has settled on.
        self._stamps = defaultdict[str, deque[float]](lambda: deque(maxlen=RATE_STAMPS))  # In µs.
        self._plan: list[Request] | None = None  # The requests left to try; None before the first.
        self._pending: Request | None = None  # The request that was sent and is not yet assessed.
        self._granted: Request | None = None  # The request whose rate was achieved.
        self._refused = False  # Whether the autopilot has refused the pending request.
        self._imu_arrived = False  # Whether an IMU message came since the last `due_messages`.
        self._first_change = False  # Whether the pending request is the first to change its stream.
        self._originals: dict[Request, float | None] = {}  # Changed streams' old intervals, µs.
        self._next_heartbeat, self._last_imu = -math.inf, -math.inf  # Monotonic times, in s.
        self._due = math.nan  # When to make the next request, in s; NaN until there is a target.

    def on_message(self, frame: bytes, message: Any) -> None:
        """Handle a non-IMU message: a heartbeat sets the target, and an ack may be a refusal."""
        dialect, name = self._dialect, message.get_type()
        self.confirmed = True
        if name == "HEARTBEAT" and message.autopilot != dialect.MAV_AUTOPILOT_INVALID:
            self._set_target(frame)
        elif name == "COMMAND_ACK" and _sender(frame) == self._target:
            ours = message.command == dialect.MAV_CMD_SET_MESSAGE_INTERVAL
            ours &= message.target_system in (0, OWN_SYSTEM)
            self._refused |= ours and message.result != dialect.MAV_RESULT_ACCEPTED

    def on_imu_message(self, frame: bytes, name: str, microseconds: float, chosen: bool) -> None:
        """Record the time of the target's IMU message; `chosen` if the decoder settled on it."""
        self.confirmed = True
        if self._set_target(frame):
            self._imu_arrived, self._chosen = True, name if chosen else None
            if microseconds not in self._stamps[name]:  # Several IMUs may share a message.
                self._stamps[name].append(microseconds)

    def due_messages(self, now: float, baud: int) -> list[bytes]:
        """The frames to send at `now`, in s: any heartbeat due, and the next request once the wait
        is over, a first rate has been measured, or the pending request has failed."""
        messages = []
        if now >= self._next_heartbeat:
            self._next_heartbeat, dialect = now + HEARTBEAT_SECONDS, self._dialect
            kind = dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID
            messages.append(self._link.heartbeat_encode(*kind, 0, 0, dialect.MAV_STATE_ACTIVE))
        if self._imu_arrived:
            self._imu_arrived, self._last_imu = False, now
        elif now - self._last_imu > STOPPED_SECONDS:
            self._stamps.clear()
        if self._target and math.isnan(self._due):
            self._due = now + LISTENING_SECONDS
        measured = self._plan is None and any(map(self._interval, NAMES))
        failed = self._pending and (self._refused or not self._is_wanted(self._pending))
        if now >= self._due or measured or failed:
            messages += self._next_request(baud)
            self._due, self._refused = now + ANSWER_SECONDS, False
        return list(map(self._pack, messages))

    def closing_messages(self) -> list[bytes]:
        """Return the frames that restore each changed stream's rate, and forget the changes."""
        messages = [message for stream in self._originals for message in self._restore(stream)]
        self._originals.clear()
        return list(map(self._pack, messages))

    def _set_target(self, frame: bytes) -> bool:
        """Make the first sender the target of requests. Return whether this frame is from the
        target, and if so adopt its MAVLink version."""
        self._target = self._target or _sender(frame)
        if ours := _sender(frame) == self._target:
            self._version_1 = frame[0] == VERSION_1
        return ours

    def _next_request(self, baud: int) -> list[Any]:
        """Close the pending request, update the plan, and return the messages to send: one to undo
        a request for an unwanted message, and the next request, unless the rate is now sufficient.
        When no request remains, set `outcome`."""
        asked, self._pending = self._pending, None
        granted = self._granted
        stopped = not self._is_delivered(granted) if granted else not (asked or self._stamps)
        if self._plan is None or stopped:  # As after a restart.
            self._plan, self._granted = _requests(baud), None
        messages = []
        if asked and self._refused and self._first_change:
            del self._originals[asked.stream]  # It was never changed, so needs no restoring.
        elif asked and not self._refused:
            self._plan = [r for r in self._plan if r.stream != asked.stream]
            messages += [] if self._is_wanted(asked) else self._restore(asked.stream)[:1]
        self._plan = [r for r in self._plan if self._is_wanted(r)]
        candidates = filter(None, [asked, *self._plan[:1]])
        if granted := next(filter(self._is_delivered, candidates), None):
            self._plan, self._granted = [], granted
        if self._plan:
            self._pending = self._plan.pop(0)
            self._first_change = self._pending.stream not in self._originals
            self._originals.setdefault(self._pending.stream, self._interval(self._pending.name))
            messages.append(self._set_interval(self._pending, 1e6 / self._pending.rate))
        elif asked and (name := self._chosen or next(filter(self._rate, NAMES), None)):
            got = f"{name} at {self._rate(name):.3g} Hz"
            self.outcome = f"asked for {asked.name} at {asked.rate} Hz, and got {got}"
        return messages

    def _is_wanted(self, request: Request) -> bool:
        """Whether a request is for the message that the decoder reads, or none is chosen yet."""
        return self._chosen in (None, request.name)

    def _is_delivered(self, request: Request) -> bool:
        """Whether the requested message arrives at MIN_GRANTED_FRACTION of its rate or more."""
        needed = MIN_GRANTED_FRACTION * request.rate
        return self._is_wanted(request) and self._rate(request.name) >= needed

    def _interval(self, name: str) -> float | None:
        """The median step between a message's latest timestamps, in µs; None if unknown."""
        steps = sorted(b - a for a, b in itertools.pairwise(self._stamps.get(name, ())) if b > a)
        return steps[(len(steps) - 1) // 2] if steps else None

    def _rate(self, name: str) -> float:
        """A message's measured rate in Hz; 0 if unknown."""
        return 1e6 / (self._interval(name) or math.inf)

    def _restore(self, stream: Request) -> list[Any]:
        """The commands that restore a stream's original rate, to two significant digits; or, if
        that is unknown, that stop it and then (unless a group) select its default rate."""
        if earlier := self._originals[stream]:
            return [self._set_interval(stream, 1e6 / float(f"{1e6 / earlier:.2g}"))]
        intervals = [STOP] if stream.as_group else [STOP, DEFAULT_RATE]
        return [self._set_interval(stream, interval) for interval in intervals]

    def _set_interval(self, stream: Request, microseconds: float) -> Any:
        """The command that sets a stream's interval in µs, or STOP or DEFAULT_RATE."""
        if stream.as_group:
            rate = min(round(1e6 / microseconds), 0xFFFF) if microseconds > 0 else 0
            group = self._dialect.MAV_DATA_STREAM_RAW_SENSORS
            return self._link.request_data_stream_encode(*self._target, group, rate, rate > 0)
        command, number = self._dialect.MAV_CMD_SET_MESSAGE_INTERVAL, MESSAGES[stream.name].id
        parameters = number, round(microseconds), 0, 0, 0, 0, 0
        return self._link.command_long_encode(*self._target, command, 0, *parameters)

    def _pack(self, message: Any) -> bytes:
        """A message as a frame in the autopilot's version, with the next sequence number."""
        frame = bytes(message.pack(self._link, force_mavlink1=self._version_1))
        self._link.seq = (self._link.seq + 1) % 256
        return frame


def _requests(baud: int) -> list[Request]:
    """The requests that fit in LINK_SHARE of a link of this baud rate, the best first."""

    def rates(frame_bytes: int) -> list[int]:  # In Hz. A byte takes 10 bits on the link.
        return [rate for rate in RATES_HZ if rate * frame_bytes <= LINK_SHARE * baud / 10] or [1]

    singly = [Request(name, rate) for name in NAMES[:3] for rate in rates(MESSAGES[name].size)]
    return [*singly, Request("RAW_IMU", rates(RAW_SENSORS_BYTES)[0], as_group=True)]
