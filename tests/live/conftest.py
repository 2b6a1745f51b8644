"""Fixtures for the tests of live runs."""

import pytest

from tests.live.bench import Bench


@pytest.fixture
def live(imuq, monkeypatch):
    """`imuq live` in an empty folder, on a simulated clock."""
    return Bench(monkeypatch)
