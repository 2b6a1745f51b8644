"""What commands call their inputs, and how they name outputs after them."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from imuq.writers.files import STANDARD_STREAM


def input_name(path: str) -> str:
    """For the line above a summary."""
    return "standard input" if path == STANDARD_STREAM else path


def stem(log: str) -> str:
    """`walk` for `logs/walk.csv.gz`."""
    if log == STANDARD_STREAM:
        return "stdin"
    path = Path(os.path.abspath(log))  # noqa: PTH100 (a link keeps its own name)
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def distinct_stems(logs: Sequence[str]) -> list[str]:
    """A stem for each log. Equal ones gain their folder's name, and then a number."""
    counts = Counter(stem(log).casefold() for log in logs)
    taken: dict[str, str] = {}
    for log in logs:
        base = name = stem(log)
        if counts[base.casefold()] > 1:
            base = name = f"{Path(log).resolve().parent.name}-{base}"
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{base}-{number}"
        taken[name.casefold()] = name
    return list(taken.values())


def short_names(paths: Sequence[str]) -> list[str]:
    """What a picture calls each file: its name, or its path if names do not tell them apart."""
    names = [Path(input_name(path)).name for path in paths]
    return names if len(set(names)) == len(paths) else list(paths)
