"""A release's program and files stay as they were. A later release adds a folder of its own."""

import hashlib
from pathlib import Path

import pytest

import imuq

FOLDER = Path(__file__).parent
DIGESTS = {
    "v0_1_0": "e4a2e5d813643a70f30f5733c043edb2117832e377f3b95def350bebca8140a6",
    "v0_2_0": "492e0d6cfdbcf405f8b6c5b9f4fbf92f17b87862c2a5ba6f3251dfc0f8430a0b",
}


@pytest.mark.parametrize("release", sorted(path.name for path in FOLDER.glob("v*")))
def test_no_file_was_changed_added_or_removed(release):
    digest = hashlib.sha256()
    for path in FOLDER / release / "test_program.py", *sorted(FOLDER.glob(f"{release}/files/*")):
        digest.update(path.name.encode() + path.read_bytes())
    assert digest.hexdigest() == DIGESTS.get(release)


def test_every_release_has_its_program():
    assert "v" + imuq.__version__.replace(".", "_") in DIGESTS
    assert all((FOLDER / release).is_dir() for release in DIGESTS)
