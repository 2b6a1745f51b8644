"""The manual's examples run, its output and keywords are the program's, and its links resolve."""

import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

from imuq import read_track
from imuq.options import ReadSettings, TrackSettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def sample_commands(page):
    """The commands of those blocks that start from the sample data."""
    return [
        shlex.split(line, comments=True)[1:]
        for block in blocks(page, "sh")
        if "sample_data/" in block
        for line in block.replace("\\\n", "").splitlines()
        if line.startswith("imuq ") and not re.search(r"imuq live| > | \| ", line)
    ]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or sample_commands(p)], ids=lambda p: p.name
)
def test_examples_run(imuq, page, monkeypatch):
    monkeypatch.setattr("subprocess.run", lambda words, check: imuq(*words[1:]))
    shutil.copytree(ROOT / "sample_data", "sample_data")
    Path("docs/images").mkdir(parents=True)
    for command in sample_commands(page):
        imuq(*command)
    exec("\n".join(blocks(page, "python")), {})


def test_the_walkthrough_shows_what_its_commands_print(imuq):
    page = ROOT / "docs/walkthrough.md"
    shutil.copytree(ROOT / "sample_data", "sample_data")
    for block in blocks(page, "console"):
        command, shown = block.split("\n", 1)
        assert imuq(*shlex.split(command.removeprefix("$ imuq "))).output == shown, command
    assert Path("handheld.track.png").read_bytes().startswith(b"\x89PNG")

    truth = read_track("sample_data/handheld.truth.csv").euler()[-1]
    prose = " ".join(page.read_text("utf-8").replace("−", "-").split())
    assert "true final attitude is roll {:.2f}°, pitch {:.2f}°, yaw {:.2f}°".format(*truth) in prose
    assert read_track("handheld.track.csv").euler()[-1] == pytest.approx(truth, abs=0.1)


def test_the_api_page_lists_the_keywords_of_integrate():
    groups = re.search(
        r"^- \*reading\*.*?\n\n", (ROOT / "docs/api.md").read_text("utf-8"), re.M | re.S
    )
    keywords = {field.name for field in fields(ReadSettings) + fields(TrackSettings)}
    assert set(re.findall(r"`([a-z_]+)`", groups[0])) == keywords


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
