"""Fixtures for the tests of findings."""

import pytest

from tests.findings.user import User


@pytest.fixture
def user(imuq, monkeypatch, caplog):
    """Runs imuq in an empty folder, and keeps the findings that it prints."""
    return User(imuq, monkeypatch, caplog)
