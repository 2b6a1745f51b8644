"""Escape sequences are removed from the keys that are read."""

import pytest

from imuq.live.terminal import plain_keys

XTERM = ["\x1bOQ", "\x1b[Z", "\x1b[1;5Q", "\x1bO2Q", "\x1b[A", "\x1b[15~", "\x1bq", "\x1b\x1b[Z"]
LINUX_CONSOLE, WINDOWS = ["\x1b[[B"], ["\xe0Q", "\x00Z"]


@pytest.mark.parametrize("key", XTERM + LINUX_CONSOLE + WINDOWS)
def test_a_special_key_is_removed_and_the_letters_around_it_are_kept(key):
    assert plain_keys(f"z{key}q{key}") == "zq"
