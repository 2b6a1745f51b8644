"""Each message that is written to an autopilot or an Xsens, and when, on a simulated clock."""

import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from tests.devices import HIGHRES_IMU, RAW_IMU, SCALED_IMU, Autopilot
from tests.serial_streams import coning, new_decoder

STEP = 1 / 32
SET_INTERVAL, DENIED = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_RESULT_DENIED
GROUP, STOP, DEFAULT = "RAW_SENSORS", "stop", "default"


def as_request(message):
    """A request as (what, rate in Hz)."""
    if message.get_type() == "REQUEST_DATA_STREAM":
        assert message.req_stream_id == mavlink.MAV_DATA_STREAM_RAW_SENSORS
        return GROUP, message.req_message_rate if message.start_stop else STOP
    assert message.command == SET_INTERVAL
    return message.param1, {-1: STOP, 0: DEFAULT}.get(message.param2) or 1e6 / message.param2


def frame(kind, *fields, sender=(7, 1), version_1=False, **named):
    link = mavlink.MAVLink(None, *sender)
    message = getattr(link, f"{kind}_encode")(*fields, **named)
    return bytes(message.pack(link, force_mavlink1=version_1))


def heartbeat(autopilot=mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, **link):
    return frame("heartbeat", 2, autopilot, 81, 0, 3, **link)


def raw_imu(microseconds, **others):
    return frame("raw_imu", microseconds, 0, 0, -1000, 0, 0, 200, 0, 0, 0, **others)


class Host:
    """imuq's end of a MAVLink link. `sent` has each message with its time."""

    def __init__(self, baud=115_200):
        self.decoder, self.baud = new_decoder("mavlink"), baud
        self.now, self.sent, self._undelivered = 100.0, [], b""

    def receive(self, data):
        self.decoder.feed(data)
        return self

    def run(self, seconds, device=None):
        for _ in range(round(seconds / STEP)):
            if device:
                self.receive(device.exchange(self._undelivered, self.now))
            self._undelivered = b"".join(self.decoder.dialogue.due_messages(self.now, self.baud))
            self.sent += [(self.now - 100, message) for message in parse(self._undelivered)]
            self.now += STEP
        return self

    @property
    def timed_requests(self):
        return [(t, *as_request(m)) for t, m in self.sent if m.get_type() != "HEARTBEAT"]

    @property
    def requests(self):
        return [request[1:] for request in self.timed_requests]

    def close(self):
        return [as_request(m) for m in parse(b"".join(self.decoder.dialogue.closing_messages()))]


def parse(data):
    return (data and mavlink.MAVLink(None).parse_buffer(data)) or []


def test_heartbeats_come_each_second_from_an_onboard_computer():
    times, messages = zip(*Host().run(3.5).sent, strict=True)
    assert times == (0, 1, 2, 3)
    assert [message.get_seq() for message in messages] == [0, 1, 2, 3]
    assert {(m.get_srcSystem(), m.type, m.autopilot) for m in messages} == {
        (254, mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID)
    }


@pytest.mark.parametrize(("version_1", "start"), [(True, 0xFE), (False, 0xFD)])
def test_version_1_is_sent_until_the_autopilots_version_is_known(version_1, start):
    host = Host().run(0.5).receive(heartbeat(version_1=version_1)).run(1)
    assert [message.get_msgbuf()[0] for _, message in host.sent] == [0xFE, start, start]


def test_requests_go_to_the_first_autopilot_and_not_to_a_gimbal():
    host = Host().receive(heartbeat(mavlink.MAV_AUTOPILOT_INVALID, sender=(7, 154))).run(1)
    assert not host.requests
    host.receive(heartbeat(sender=(7, 1)) + heartbeat(sender=(8, 1), version_1=True)).run(0.5)
    _, request = host.sent[-1]
    assert (request.target_system, request.target_component, request.get_msgbuf()[0]) == (
        7,
        1,
        0xFD,
    )


@pytest.mark.parametrize(
    ("baud", "rates"),
    [
        (921_600, [200, 200, 200, 200]),
        (115_200, [50, 100, 100, 25]),
        (57_600, [25, 50, 50, 10]),
        (9600, [5, 10, 10, 1]),
    ],
)
def test_each_second_without_an_answer_the_next_message_is_asked_for(baud, rates):
    """The frames have up to 75, 36 and 41 bytes, and the group 150. They get half of the link."""
    host = Host(baud).receive(heartbeat()).run(4)
    asked = [HIGHRES_IMU, SCALED_IMU, RAW_IMU, GROUP]
    assert host.timed_requests == list(zip([0.25, 1.25, 2.25, 3.25], asked, rates, strict=True))


def test_a_refusal_leads_at_once_to_the_next_lower_rate():
    host = Host().run(3, Autopilot(loop=50))
    highres = [(HIGHRES_IMU, rate) for rate in (50, 25, 10, 5)]
    assert host.requests == [*highres, *((SCALED_IMU, rate) for rate in (100, 50, 25))]
    assert host.timed_requests[-1][0] < 0.5
    assert (
        host.decoder.dialogue.outcome
        == "asked for SCALED_IMU at 25 Hz, and got SCALED_IMU at 25 Hz"
    )


@pytest.mark.parametrize(
    ("answer", "refused"),
    [
        (frame("command_ack", SET_INTERVAL, DENIED), True),
        (frame("command_ack", SET_INTERVAL, DENIED, target_system=254), True),
        (frame("command_ack", SET_INTERVAL, DENIED, target_system=255), False),
        (frame("command_ack", SET_INTERVAL, DENIED, sender=(8, 1)), False),
        (frame("command_ack", mavlink.MAV_CMD_NAV_LAND, DENIED), False),
        (frame("command_ack", SET_INTERVAL, mavlink.MAV_RESULT_ACCEPTED), False),
        (frame("attitude", 5, 0, 0, 0, 0, 0, 0), False),
    ],
    ids=["to all", "to imuq", "to another", "from another", "other command", "accepted", "other"],
)
def test_only_the_autopilots_denial_of_this_request_is_a_refusal(answer, refused):
    host = Host().receive(heartbeat()).run(0.5).receive(answer).run(0.5)
    assert host.requests == [(HIGHRES_IMU, 50), (HIGHRES_IMU, 25)][: 1 + refused]


@pytest.mark.parametrize(("rate", "requests"), [(40, []), (20, [(HIGHRES_IMU, 50)])])
def test_a_stream_near_the_wanted_rate_is_not_changed(rate, requests):
    autopilot = Autopilot(knows=[HIGHRES_IMU], rates={HIGHRES_IMU: rate})
    assert Host().run(2, autopilot).requests == requests


def test_the_outcome_names_what_came_when_every_request_was_ignored():
    host = Host().receive(heartbeat())
    for half in range(10):
        host.receive(raw_imu(500_000 * half)).run(0.5)
    assert host.decoder.dialogue.outcome == "asked for RAW_IMU at 25 Hz, and got RAW_IMU at 2 Hz"


def test_the_first_request_waits_only_until_the_present_rate_is_known():
    host = Host().receive(raw_imu(0)).run(2 * STEP).receive(raw_imu(62_500)).run(STEP)
    assert host.timed_requests == [(2 * STEP, HIGHRES_IMU, 50)]


def test_once_a_message_is_being_read_only_that_one_is_asked_for():
    host = Host().receive(raw_imu(0) + raw_imu(100_000)).run(STEP)
    host.decoder.release_now()
    host.receive(raw_imu(200_000)).run(STEP)
    assert host.requests == [(HIGHRES_IMU, 50), (HIGHRES_IMU, STOP), (RAW_IMU, 100)]


@pytest.mark.parametrize(
    "times",
    [
        [0, 100_000, 200_000],
        [0, 100_400, 200_700, 301_100],
        [0, 100_000, 400_000],
        [0, 100_000, 101_000, 201_000, 301_000],
        [0, 0, 100_000, 100_000, 200_000, 200_000, 200_000, 200_000, 200_000],
        [9_000_000, 0, 100_000],
    ],
    ids=["steady", "jitter", "lost frames", "one early", "several imus", "restart"],
)
def test_the_earlier_rate_is_restored_once(times):
    host = Host().receive(b"".join(raw_imu(5_000_000 + time) for time in times))
    host.decoder.release_now()
    host.receive(raw_imu(5_000_000 + times[-1])).run(1.5)
    assert host.requests == [(RAW_IMU, 100), (GROUP, 25)]
    assert host.close() == [(RAW_IMU, 10), (GROUP, 10)]
    assert host.close() == []


def test_a_stream_that_was_off_is_stopped_and_given_its_default():
    left = Host().receive(heartbeat()).run(4).close()
    singly = [(n, rate) for n in (HIGHRES_IMU, SCALED_IMU, RAW_IMU) for rate in (STOP, DEFAULT)]
    assert left == [*singly, (GROUP, STOP)]


@pytest.mark.parametrize(("seconds", "again"), [(1.5, False), (4, True)])
def test_a_granted_stream_is_asked_for_again_only_after_a_long_silence(seconds, again):
    autopilot = Autopilot(knows=[HIGHRES_IMU])
    host = Host().run(1.5, autopilot).run(seconds)
    assert host.requests == [(HIGHRES_IMU, 50)] * (1 + again)


def test_an_xsens_is_started_after_each_second_without_data():
    decoder, frames, sent = new_decoder("xsens"), iter(coning("xsens", 20)[0]), []
    for now in (quarter / 4 for quarter in range(28)):
        decoder.feed(next(frames) if 2.5 <= now <= 4.5 else b"\xfa\xff\x11\x00\xf0")
        sent += [(now, message) for message in decoder.dialogue.due_messages(now, 115_200)]
        assert ("started" in decoder.dialogue.outcome) == (now >= 2.5)
    assert sent == [(now, b"\xfa\xff\x10\x00\xf1") for now in (1, 2, 5.5, 6.5)]


def test_an_xsens_that_was_measuring_is_not_reported_as_started():
    decoder = new_decoder("xsens")
    for now, data in enumerate(coning("xsens", 3)[0]):
        decoder.feed(data)
        assert decoder.dialogue.due_messages(now, 115_200) == []
    assert decoder.dialogue.outcome == ""
