"""Fixtures for every test."""

import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from imuq.cli.main import main

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real logs, which belong to their authors and are not part of the project."""
    folder = Path(os.environ.get("IMUQ_REAL_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "logs").is_dir():
        pytest.skip("no real data: set IMUQ_REAL_DATA")
    return folder.resolve()


@pytest.fixture
def imuq(tmp_path, monkeypatch):
    """Run a command in an empty folder with no display, and require its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)

    def run(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return run
