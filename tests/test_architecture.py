"""Imports run one way, and no command loads more than it needs."""

import ast
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import imuq
from imuq.cli.main import COMMANDS
from imuq.report import Report
from tests.tables import lines, save, wobble

PACKAGE = Path(imuq.__file__).parent
FOUNDATION = "errors units report options rotation stream samples track sampling edits"
STAGES = "consistency readers integrators calibration checks writers pipeline"
CALLERS = "analysis simulation live api cli"
LAYERS = [*FOUNDATION.split(), *STAGES.split(), *CALLERS.split()]


def imported_layers(node):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom) and node.module.startswith("imuq."):
        yield node.module.split(".")[1]
    for child in ast.iter_child_nodes(node):
        yield from imported_layers(child)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            used = set(imported_layers(ast.parse(path.read_text(encoding="utf-8"))))
            assert used <= set(LAYERS[: LAYERS.index(own) + 1]), path


def test_only_the_code_that_prints_the_report_reads_it():
    printing = "report.py", "api.py", "cli/", "analysis/inspection.py", "live/run.py"
    readers = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("facts", "warnings", "hints")
    }
    assert "cli/console.py" in readers
    assert [name for name in readers if not name.startswith(printing)] == []


def test_an_entry_of_the_report_cannot_be_removed_or_replaced():
    report = Report()
    report.warn("gaps", "the first message", "A remedy.")
    report.warn("gaps", "the second message", "A remedy.")
    with pytest.raises(TypeError):
        del report.warnings["gaps"]
    with pytest.raises(AttributeError):
        report.warnings["gaps"].message = "another"
    assert not report.without(["gaps"]).warnings
    assert str(report.warnings["gaps"]) == "the first message (2 in all). A remedy."


def run_without(modules, *commands, cwd=None):
    script = f"""
import sys
sys.modules.update(dict.fromkeys({modules.split()}))
from imuq.cli.main import main
sys.exit(max(main(command.split(), standalone_mode=False) or 0 for command in {commands}))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_needs_no_heavy_library():
    commands = "--version", "--help", *(f"{name} --help" for name in COMMANDS)
    said = run_without("numpy pandas matplotlib serial", *commands)
    assert imuq.__version__ in said
    assert said.count("Example") == len(COMMANDS) + 1


@pytest.mark.parametrize("rows", [200, 20_000])
def test_a_plain_log_needs_only_numpy_and_nothing_of_posix(tmp_path, rows):
    save(tmp_path / "log.csv", lines(*wobble(rows)))
    commands = "integrate log.csv", "inspect log.csv", "convert log.track.csv --to tum"
    run_without("pandas matplotlib scipy termios tty pty fcntl resource", *commands, cwd=tmp_path)
    assert (tmp_path / "log.tum").exists()


def test_help_survives_a_narrow_encoding():
    command = [sys.executable, "-m", "imuq", "simulate", "--help"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert rb"\u221aHz" in done.stdout


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    names = Counter(
        n.name.lstrip("_") for tree in trees for n in ast.walk(tree) if isinstance(n, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
