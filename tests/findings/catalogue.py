"""The decorators that make a function the catalogue's entry for one kind of finding.

`@warning("gaps", "jumps ahead")` means that the `User` who is passed to the function is shown a
warning of that kind, with that phrase in it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple


class Entry(NamedTuple):
    severity: str
    kind: str
    phrase: str
    run: Callable


def error(kind, phrase):
    return partial(Entry, "error", kind, phrase)


def warning(kind, phrase):
    return partial(Entry, "warning", kind, phrase)


def hint(kind, phrase):
    return partial(Entry, "hint", kind, phrase)
