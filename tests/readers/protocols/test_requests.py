"""The requests that a Receiver sends to autopilots and to an Xsens, on a simulated clock."""

import random

import numpy as np
import pytest

from imuq.live.receiver import Receiver
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.ports import Arrival, ProtocolSearch
from imuq.report import Report
from imuq.track import Track
from tests.devices import HIGHRES_IMU, RAW_IMU, SCALED_IMU, Autopilot, Mti


class Connection:
    """A receiver and a device, on a line that garbles bytes unless it is at `baud`."""

    def __init__(self, device, protocol=None, baud=115_200):
        self.device, self.baud, self.report = device, baud, Report()
        self.search = ProtocolSearch("port", protocol, None)
        self.receiver = Receiver(self.search, ReadSettings(), TrackSettings(), self.report)
        self.blocks, self._outgoing, self._centiseconds = [], b"", 10_000

    def run(self, seconds, drop_requests=False):
        for _ in range(100 * seconds):
            self._centiseconds += 1
            now, baud_matches = self._centiseconds / 100, self.search.baud == self.baud
            data = self.device.exchange(
                self._outgoing if baud_matches and not drop_requests else b"", now
            )
            data = data if baud_matches else random.Random(now).randbytes(len(data))
            self.blocks += self.receiver.push([Arrival(now, data)] if data else [], now)
            dialogue = self.receiver.dialogue
            self._outgoing = b"".join(
                dialogue.due_messages(now, self.search.baud) if dialogue else []
            )
        return self

    def close(self):
        self.device.exchange(
            b"".join(self.receiver.dialogue.closing_messages()), self._centiseconds / 100
        )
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
def test_the_best_stream_is_requested_and_the_earlier_rates_are_restored(
    device, protocol, baud, streams, outcome
):
    autopilot = Autopilot(**device)
    before, connection = autopilot.streams, Connection(autopilot, protocol, baud).run(12)
    assert autopilot.streams == pytest.approx(streams)
    assert outcome in connection.receiver.dialogue.outcome != ""
    track = connection.close()
    assert autopilot.streams == pytest.approx(before)
    assert not {"gaps", "bad-frames"} & connection.report.warnings.keys()
    assert 2 * np.arcsin(track.q[-1, 3]) == pytest.approx(0.2 * np.ptp(track.t), 1e-4) != 0
    sent = {getattr(message, "command", message.get_type()) for message in autopilot.heard}
    assert sent <= {"HEARTBEAT", "REQUEST_DATA_STREAM", 511}
    assert 255 not in {message.get_srcSystem() for message in autopilot.heard}


def test_a_refused_request_is_not_undone_on_closing():
    connection = Connection(Autopilot()).run(2)
    connection.device.heard.clear()
    connection.close()
    assert {m.param1 for m in connection.device.heard} == {SCALED_IMU}
    assert "SCALED_IMU, IMU 0 of system 7/1" in connection.report.facts["format"]


def test_a_stream_that_is_fast_enough_gets_no_request():
    autopilot = Autopilot(**PX4, rates={HIGHRES_IMU: 100})
    Connection(autopilot).run(3).close()
    assert [message.get_type() for message in autopilot.heard] == ["HEARTBEAT"] * 3


def test_requests_are_repeated_if_they_are_lost_or_the_autopilot_restarts():
    autopilot = Autopilot()
    connection = Connection(autopilot).run(6, drop_requests=True).run(4)
    assert autopilot.streams
    autopilot.restart()
    assert connection.run(6).device.streams
    connection.close()
    assert not autopilot.streams


def test_requests_stop_if_the_autopilot_ignores_them_all():
    autopilot = Autopilot(rates={RAW_IMU: 4}, loop=1, knows=[RAW_IMU])
    autopilot._obey = lambda message: None
    connection = Connection(autopilot).run(8)
    autopilot.heard.clear()
    assert "got RAW_IMU at 4 Hz" in connection.run(4).receiver.dialogue.outcome
    assert {message.get_type() for message in autopilot.heard} == {"HEARTBEAT"}


def test_nothing_is_sent_to_a_device_that_is_not_identified():
    assert not Connection(Autopilot(asleep=True)).run(3).device.heard
    assert not Connection(Mti()).run(3).device.heard
    alike = b"".join(b"\xfe\x09%c\x07\x01\x00" % n + bytes(11) for n in range(9))  # No checksums.
    connection = Connection(Mti(alike)).run(3)
    assert connection.receiver.decoder.format == "MAVLink" and not connection.device.heard


@pytest.mark.parametrize(("protocol", "greeting"), [("xsens", b""), (None, b"\xfa\xff\x3e\0\xc3")])
def test_an_xsens_in_its_config_state_is_started_once(protocol, greeting):
    connection = Connection(Mti(greeting), protocol).run(4)
    assert len(connection.close()) > 250 and connection.device.heard == b"\xfa\xff\x10\x00\xf1"
    assert "started" in connection.receiver.dialogue.outcome


def test_nothing_is_sent_to_an_xsens_that_is_measuring():
    assert not Connection(Mti(measuring=True), "xsens").run(3).device.heard
