"""Every kind of finding in the package's source has an input that raises it, and is shown."""

from fnmatch import fnmatchcase
from pathlib import Path

import pytest

import imuq
from tests.findings import of_analyses, of_sensors, of_sources
from tests.findings.catalogue import Entry
from tests.findings.scan import kinds_in

CATALOGUE = [
    entry
    for module in (of_sources, of_sensors, of_analyses)
    for entry in vars(module).values()
    if isinstance(entry, Entry)
]


@pytest.mark.parametrize("entry", CATALOGUE, ids=lambda entry: entry.kind)
def test_the_finding_is_raised_and_shown(user, entry):
    entry.run(user)
    shown = [each for each in user.shown if each.kind == entry.kind]
    assert shown, user.shown
    assert shown[0].severity == entry.severity
    assert entry.phrase in shown[0].text


def test_the_catalogue_has_exactly_the_kinds_of_the_source():
    files = Path(imuq.__file__).parent.rglob("*.py")
    kinds = kinds_in([file.read_text(encoding="utf-8") for file in files])
    entered = {entry.kind for entry in CATALOGUE}
    matches = {
        (k, pattern) for k in entered - kinds for pattern in kinds if fnmatchcase(k, pattern)
    }
    assert not kinds - entered - {pattern for _, pattern in matches}, "kinds with no entry"
    assert not entered - kinds - {kind for kind, _ in matches}, "entries with no kind"


REPORT = "def warn(self, kind, message): Finding(kind, message)"


@pytest.mark.parametrize(
    ("source", "kinds"),
    [
        ("report.warn('a', m); Finding(message=m, kind='b'); warnings.warn('c')", {"a", "b"}),
        ("kind = 'a' if x else 'b'; report.warn(kind, m)", {"a", "b"}),
        ("add = report.warn if x else print; add(f'silent {sensor}', m)", {"silent *"}),
        ("def row(fault): report.warn(f'{file} {fault}', m)\nrow('is late')", {"* is late"}),
        ("def add(sensor, kind, message): Finding(kind, message)\nadd('mag', 'a', m)", {"a"}),
        ("report.warn(found.kind, found.message)", set()),
        ("Hint('a', m); Hint(**asdict(found))", {"a"}),
        ("kind, m = 'a' if x else 'b', 'c'; Finding(kind, m)", {"a", "b"}),
    ],
)
def test_the_scan_finds_kinds_however_they_are_given(source, kinds):
    assert kinds_in([REPORT, source]) == kinds


@pytest.mark.parametrize(
    "source",
    [
        "report.warn(KINDS[sensor], m)",
        "report.warn(self.kind, m)",
        "report.warn(f'{file} {fault}', m)",
        "report.warn(*arguments)",
        "Hint(**fields)",
        "def check(name): report.warn(name, m)",
        "partial(report.warn, 'a')",
    ],
)
def test_the_scan_refuses_a_kind_that_it_cannot_work_out(source):
    with pytest.raises(ValueError, match="Cannot work out the kind"):
        kinds_in([REPORT, source])
