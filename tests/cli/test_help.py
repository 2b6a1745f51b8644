"""What `--help` lists for each command."""

import re
import sys

import pytest

from imuq.cli.main import main

COMMANDS = ["integrate", "live", "plot", "compare", "convert"]


@pytest.fixture(autouse=True)
def fresh_commands(monkeypatch):
    """A command's options are built when it is loaded, so load it anew, as a process would."""
    for name in {main.get_command(None, command).callback.__module__ for command in COMMANDS}:
        monkeypatch.delattr(name)
        monkeypatch.delitem(sys.modules, name)


def sections_of_help(imuq, command):
    """The flags under each heading."""
    parts = re.split(r"^(\S.*):\n", imuq(command, "--help").stdout, flags=re.M)[1:]
    flags = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", part, re.M) for part in parts[1::2]]
    return dict(zip(parts[::2], flags, strict=True))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_each_option_once_and_the_commands_own_first(imuq, command):
    sections = sections_of_help(imuq, command)
    flags = [flag for section in sections.values() for flag in section]
    assert next(iter(sections)) == "Options" and {"--output", "--help"} <= {*sections["Options"]}
    assert len(flags) == len(set(flags)) and "--strict" in flags and "--port" not in flags


def test_help_shows_headings_defaults_and_only_the_options_that_apply(imuq):
    sections = sections_of_help(imuq, "compare")
    reading = sections["Reading REFERENCE (worked out when not given)"]
    assert {"--quat", "--invert", "--time-unit"} <= set(reading) and "--gyro" not in str(sections)
    assert "Default: start." in " ".join(imuq("compare", "--help").stdout.split())
    (ending,) = [flags for flags in sections_of_help(imuq, "live").values() if "--count" in flags]
    assert ending == ["--count", "--duration", "--no-reconnect"]
