"""Fixtures for the tests of the readers."""

import pytest

from imuq.readers.formats import delimited, files
from tests.readers.recordings import write
from tests.tables import read


@pytest.fixture
def load(tmp_path):
    """Write a file or a folder, and return its samples and report. The gyro is in rad/s."""

    def load(content, name="log", **options):
        return read(write(tmp_path / name, content), **{"gyro_unit": "rad/s"} | options)

    return load


@pytest.fixture
def in_chunks(monkeypatch):
    """Have a small file read as a long one is: so many bytes at a time, by the bulk parsers."""

    def in_chunks(size):
        monkeypatch.setattr(files, "CHUNK_BYTES", size)
        monkeypatch.setattr(delimited, "SMALL_BYTES", size // 2)

    return in_chunks
