"""What is said to autopilots and to an Xsens, on a made-up clock."""

import random

import numpy as np
import pytest

from imuq.live.receiver import Receiver
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.ports import Arrival, Search
from imuq.report import Report
from imuq.track import Track
from tests.devices import HIGHRES_IMU, RAW_IMU, SCALED_IMU, Autopilot, Mti


class Session:
    """A receiver and a device, on a line that garbles bytes unless it is at `baud`."""

    def __init__(self, device, protocol=None, baud=115_200):
        self.device, self.baud, self.report = device, baud, Report()
        self.search = Search("port", protocol, None)
        self.receiver = Receiver(self.search, ReadSettings(), TrackSettings(), self.report)
        self.blocks, self._said, self._tick = [], b"", 10_000

    def run(self, seconds, deaf=False):
        for self._tick in range(self._tick + 1, self._tick + 1 + 100 * seconds):  # noqa: B020
            now, in_tune = self._tick / 100, self.search.baud == self.baud
            data = self.device.exchange(self._said if in_tune and not deaf else b"", now)
            data = data if in_tune else random.Random(now).randbytes(len(data))
            self.blocks += self.receiver.push([Arrival(now, data)] if data else [], now)
            dialogue = self.receiver.dialogue
            self._said = b"".join(dialogue.due_messages(now, self.search.baud) if dialogue else [])
        return self

    def leave(self):
        self.device.exchange(b"".join(self.receiver.dialogue.closing_messages()), self._tick / 100)
        return Track.join(self.blocks)


PX4 = {"knows": (HIGHRES_IMU, SCALED_IMU), "loop": 1000}


@pytest.mark.parametrize(
    ("device", "protocol", "baud", "streams", "outcome"),
    [
        ({}, None, 115_200, {SCALED_IMU: 100}, "got SCALED_IMU at 100 Hz"),
        ({}, None, 57_600, {SCALED_IMU: 50}, "got SCALED_IMU at 50 Hz"),
        ({"knows": [RAW_IMU], "rates": {RAW_IMU: 1}, "loop": 50}, None, 115_200, {RAW_IMU: 25}, ""),
        ({"knows": [RAW_IMU], "rates": {RAW_IMU: 20}}, None, 115_200, {RAW_IMU: 100}, ""),
        ({"commands": False}, None, 115_200, {RAW_IMU: 25}, "got RAW_IMU at 25 Hz"),
        (PX4 | {"asleep": True}, "mavlink", 115_200, {HIGHRES_IMU: 50}, "got HIGHRES_IMU"),
        (PX4 | {"rates": {HIGHRES_IMU: 10}}, None, 115_200, {HIGHRES_IMU: 50}, "at 50 Hz"),
        (PX4 | {"rates": {SCALED_IMU: 4}}, None, 115_200, {SCALED_IMU: 4, HIGHRES_IMU: 50}, ""),
    ],
)
def test_the_best_stream_is_asked_for_and_put_back(device, protocol, baud, streams, outcome):
    autopilot = Autopilot(**device)
    before, session = autopilot.streams, Session(autopilot, protocol, baud).run(12)
    assert autopilot.streams == pytest.approx(streams)
    assert outcome in session.receiver.dialogue.outcome != ""
    track = session.leave()
    assert autopilot.streams == pytest.approx(before)
    assert not {"gaps", "bad-frames"} & session.report.warnings.keys()
    assert 2 * np.arcsin(track.q[-1, 3]) == pytest.approx(0.2 * np.ptp(track.t), 1e-4) != 0
    said = {getattr(message, "command", message.get_type()) for message in autopilot.heard}
    assert said <= {"HEARTBEAT", "REQUEST_DATA_STREAM", 511}
    assert 255 not in {message.get_srcSystem() for message in autopilot.heard}


def test_what_was_refused_is_not_put_back():
    session = Session(Autopilot()).run(2)
    session.device.heard.clear()
    session.leave()
    assert {m.param1 for m in session.device.heard} == {SCALED_IMU}
    assert "SCALED_IMU, IMU 0 of system 7/1" in session.report.facts["format"]


def test_a_stream_that_is_fast_enough_is_left_alone():
    autopilot = Autopilot(**PX4, rates={HIGHRES_IMU: 100})
    Session(autopilot).run(3).leave()
    assert [message.get_type() for message in autopilot.heard] == ["HEARTBEAT"] * 3


def test_lost_requests_are_repeated_and_a_restart_is_asked_again():
    autopilot = Autopilot()
    session = Session(autopilot).run(6, deaf=True).run(4)
    assert autopilot.streams
    autopilot.restart()
    assert session.run(6).device.streams
    session.leave()
    assert not autopilot.streams


def test_an_autopilot_that_will_not_speed_up_is_not_pestered():
    autopilot = Autopilot(rates={RAW_IMU: 4}, loop=1, knows=[RAW_IMU])
    autopilot._obey = lambda message: None
    session = Session(autopilot).run(8)
    autopilot.heard.clear()
    assert "got RAW_IMU at 4 Hz" in session.run(4).receiver.dialogue.outcome
    assert {message.get_type() for message in autopilot.heard} == {"HEARTBEAT"}


def test_a_device_that_is_not_known_hears_nothing():
    assert not Session(Autopilot(asleep=True)).run(3).device.heard
    assert not Session(Mti()).run(3).device.heard
    alike = b"".join(b"\xfe\x09%c\x07\x01\x00" % n + bytes(11) for n in range(9))  # No checksums.
    session = Session(Mti(alike)).run(3)
    assert session.receiver.decoder.format == "MAVLink" and not session.device.heard


@pytest.mark.parametrize(("protocol", "greeting"), [("xsens", b""), (None, b"\xfa\xff\x3e\0\xc3")])
def test_an_xsens_in_its_config_state_is_started_once(protocol, greeting):
    session = Session(Mti(greeting), protocol).run(4)
    assert len(session.leave()) > 250 and session.device.heard == b"\xfa\xff\x10\x00\xf1"
    assert "started" in session.receiver.dialogue.outcome


def test_an_xsens_that_measures_hears_nothing():
    assert not Session(Mti(measuring=True), "xsens").run(3).device.heard
