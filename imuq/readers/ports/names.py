"""Which serial ports there are, opening one by name, and why that may fail."""

import errno
import os
import sys

import serial
from serial.tools import list_ports

from imuq.errors import ImuqError, UsageError


def known_ports() -> dict[str, str]:
    """Each port's description by its name, USB devices first."""
    ports = sorted(list_ports.comports(), key=lambda port: (port.vid is None, port.device))
    return {
        port.device: port.description.replace("n/a", "")
        + ("" if port.vid is None else f" (USB {port.vid:04x}:{port.pid:04x})")
        for port in ports
    }


def open_port(name: str, baud: int) -> serial.Serial:
    """Open a port or pyserial URL for reads that never wait.

    A read that waits loses what it has gathered if the device goes away meanwhile.
    """
    try:
        port = serial.serial_for_url(name, baud, timeout=0, exclusive=True, do_not_open=True)
        if name.lower().startswith("socket://"):
            # Opening discards waiting bytes as stale. On a new connection they are the header.
            port.reset_input_buffer = lambda: None  # type: ignore[method-assign]
        port.open()
        return port
    except OSError as error:
        raise ImuqError(f"{name} {_explain(name, error)}.") from error
    except Exception as error:  # pyserial's URL handlers let many kinds through.
        raise UsageError(
            f"Cannot open {name} at {baud} baud: {error}. Check the name and --baud."
        ) from error


def _explain(name: str, error: OSError) -> str:
    text = str(error)  # On Windows the cause is only in the text.
    if "://" in name:
        cause = text.rpartition(f"{name}: ")[2]
        return f"cannot be reached: {cause}. Check the address, and that the device is serving"
    if os.path.isfile(name) or os.path.isdir(name):  # noqa: PTH112, PTH113 (these never raise)
        return "is not a serial port. For a saved capture, use `imuq integrate`"
    if error.errno == errno.ENOENT or "FileNotFoundError" in text:
        found = ", ".join(known_ports()) or "none"
        return f"does not exist. Plug the device in and see `imuq live --list` (now: {found})"
    if error.errno in (errno.EACCES, errno.EPERM):
        group = _group(name)
        return (
            f"needs a permission that you lack. Join its group with `sudo usermod -aG {group} "
            "$USER`, then log in again"
        )
    if error.errno in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in text:
        return "is in use. Close the program that has it, such as the Arduino serial monitor"
    return f"cannot be opened as a serial port: {text}. See `imuq live --list`"


def _group(name: str) -> str:
    """The group that owns the port, unless that is root's."""
    if sys.platform != "win32":
        import grp

        try:
            if group := os.stat(name).st_gid:  # noqa: PTH116
                return grp.getgrgid(group).gr_name
        except (OSError, KeyError):
            pass
    return "dialout"
