"""Running imuq as a user does, and collecting the findings that the user is shown."""

import json
import logging
import re
import socket
import sys
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from imuq import ImuqWarning
from imuq.report import Finding
from tests.findings.inputs import as_bytes

TAGGED_LINE = re.compile(r"^(error|warning|hint): (.*)$", re.MULTILINE)
TIMEOUT_SECONDS = 60
"""Only a failing test waits this long."""


class Shown(NamedTuple):
    severity: str
    kind: str | None
    text: str


class User:
    """`shown` holds the findings of every run so far.

    Their severity and text are read from the output. Only `--json` prints their kinds, so for the
    other routes the kind of each `Finding` is recorded as it is made.
    """

    def __init__(self, imuq, monkeypatch, caplog):
        self.shown, self.kinds = [], {found.message: found.kind for found in constant_findings()}
        self._imuq, self._monkeypatch, self._caplog = imuq, monkeypatch, caplog
        construct = Finding.__init__

        def record(finding, *arguments, **keywords):
            construct(finding, *arguments, **keywords)
            self.kinds[finding.message] = finding.kind

        monkeypatch.setattr(Finding, "__init__", record)

    def _note(self, lines, kinds):
        for severity, text in lines:
            kind = next((kinds[message] for message in kinds if text.startswith(message)), None)
            self.shown.append(Shown(severity, kind, text))

    def run(self, *arguments, status=0):
        self._note(TAGGED_LINE.findall(self._imuq(*arguments, status=status).stderr), self.kinds)

    def integrate(self, *arguments):
        self.run("integrate", *arguments)

    def inspect(self, *arguments):
        """Both forms of the output, which must list the same findings."""
        listed = json.loads(self._imuq("inspect", *arguments, "--json").stdout)["findings"]
        lines = TAGGED_LINE.findall(self._imuq("inspect", *arguments).stdout)
        assert [severity for severity, _ in lines] == [each["severity"] for each in listed]
        self._note(lines, {each["message"]: each["kind"] for each in listed})

    def compare(self, *arguments):
        result = self._imuq("compare", *arguments, "--json")
        listed = json.loads(result.stdout)["warnings"]
        self._note(TAGGED_LINE.findall(result.stderr), {w["message"]: w["kind"] for w in listed})

    @contextmanager
    def in_python(self):
        """The API issues warnings, and logs hints among the lines of the summary."""
        self._caplog.set_level(logging.INFO, "imuq")
        with warnings.catch_warnings(record=True) as issued:
            warnings.simplefilter("always", ImuqWarning)
            yield
        hints = [text for text in self._caplog.messages if text.startswith(tuple(self.kinds))]
        warned = [str(each.message) for each in issued if each.category is ImuqWarning]
        self._note([("warning", text) for text in warned], self.kinds)
        self._note([("hint", text) for text in hints], self.kinds)

    def live(self, *arguments, status=0):
        """On a clock that runs 50 times too fast, so that imuq's timeouts pass quickly."""
        monotonic = time.monotonic
        with self._monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda: 50 * monotonic())
            self.run("live", *arguments, "-o", "live.csv", status=status)

    def follow_device(self, *connections, options=(), status=0):
        """Follow a TCP device on the loopback interface, which closes each connection.

        A connection is an iterable of texts or bytes to send.
        """

        def serve():
            for pieces in connections:
                with listener.accept()[0] as connection:
                    for piece in pieces:
                        connection.sendall(as_bytes(piece))

        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(TIMEOUT_SECONDS)
            device = threading.Thread(target=serve, daemon=True)
            device.start()
            self.live(f"socket://127.0.0.1:{listener.getsockname()[1]}", *options, status=status)
            device.join(TIMEOUT_SECONDS)

    def follow_phone(self, *requests, options=()):
        """Follow Sensor Logger, whose HTTP requests already wait at the socket that imuq gets."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            for request in requests:
                with socket.create_connection(listener.getsockname()) as phone:
                    phone.sendall(request.encode())
            self._monkeypatch.setattr(socket, "create_server", lambda *_, **__: listener)
            self.live(f"sensorlogger://127.0.0.1:{listener.getsockname()[1]}", *options)


def constant_findings():
    """The findings that are constants of imuq's modules, and so were made at import."""
    modules = [module for name, module in sys.modules.items() if name.startswith("imuq.")]
    values = [value for module in modules for value in vars(module).values()]
    return [value for value in values if isinstance(value, Finding)]


def wait_until(condition):
    """For a device that must not send more before imuq has reached some point."""
    deadline = time.perf_counter() + TIMEOUT_SECONDS
    while not condition() and time.perf_counter() < deadline:
        time.sleep(0.01)


def live_track_has_rows():
    return Path("live.csv").exists() and Path("live.csv").read_text().count("\n") > 1
