"""Opening a serial port, and the error when that fails."""

import errno
import os
from types import SimpleNamespace

import pytest
import serial

from imuq.readers.ports import SerialLink
from tests.serial_streams import wait_until


def refuse_with(monkeypatch, *arguments, ports=()):
    def refuse(*_, **__):
        raise serial.SerialException(*arguments)

    found = [SimpleNamespace(device=name, description="n/a", vid=None) for name in ports]
    monkeypatch.setattr(serial, "serial_for_url", refuse)
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: found)


@pytest.mark.parametrize(
    ("error", "said"),
    [
        ((errno.ENOENT, "could not open port"), "does not exist"),
        (("could not open port 'COM3': FileNotFoundError(2, 'Nicht gefunden')",), "does not exist"),
        ((errno.EACCES, "could not open port"), "`sudo usermod -aG dialout $USER`"),
        ((errno.EBUSY, "could not open port"), "is in use"),
        ((errno.EAGAIN, "Could not exclusively lock port"), "is in use"),
        (("could not open port 'COM3': PermissionError(13, 'Zugriff verweigert')",), "is in use"),
        ((errno.EIO, "Input/output error"), "cannot be opened as a serial port: [Errno 5] Input"),
    ],
)
def test_each_of_pyserials_errors_gets_its_own_explanation(imuq, monkeypatch, error, said):
    refuse_with(monkeypatch, *error)
    assert said in imuq("live", "port", status=1).stderr


@pytest.mark.parametrize(("ports", "said"), [((), "none"), (("COM4", "COM3"), "COM3, COM4")])
def test_the_error_for_a_missing_port_lists_the_existing_ones(imuq, monkeypatch, ports, said):
    refuse_with(monkeypatch, errno.ENOENT, "could not open port", ports=ports)
    assert f"(now: {said})" in imuq("live", "port", status=1).stderr


@pytest.mark.parametrize("make", [os.mkdir, lambda name: os.close(os.open(name, os.O_CREAT))])
def test_a_file_or_a_folder_is_no_port(imuq, make):
    make("capture")
    assert "capture is not a serial port" in imuq("live", "capture", status=1).stderr


def test_the_group_to_join_is_the_ports_own(imuq, monkeypatch):
    grp, stat = pytest.importorskip("grp"), os.stat

    def stat_of_port(name, **options):
        port = SimpleNamespace(st_mode=0o020660, st_gid=14)
        return port if name == "port" else stat(name, **options)

    refuse_with(monkeypatch, errno.EACCES, "could not open port")
    monkeypatch.setattr(os, "stat", stat_of_port)
    monkeypatch.setattr(grp, "getgrgid", {14: SimpleNamespace(gr_name="uucp")}.get)
    assert "usermod -aG uucp " in imuq("live", "port", status=1).stderr


def test_a_port_is_written_read_given_a_new_rate_and_released(tmp_path):
    wire = pytest.importorskip("tests.wire").Wire(tmp_path / "port")
    try:
        link = SerialLink(str(wire.path), 9600)
        wire.wait_for_host()
        assert wire.is_at(9600) and link.read(100) == b""
        assert str(wire.path) in link.silence_warning().message
        link.set_baud(57_600)
        assert wire.is_at(57_600)
        link.write(b"request")
        assert wait_until(wire.heard) == b"request"
        wire.send(b"!")
        assert wait_until(lambda: link.read(100)) == b"!"
        link.close()
        SerialLink(str(wire.path), 9600).close()  # It would be refused while the first is open.
    finally:
        wire.unplug()
