"""sample_data/ is what the commands in its README make."""

from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "sample_data"


def test_the_commands_remake_every_file(imuq, tmp_path):
    for line in (FOLDER / "README.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("imuq simulate"):
            imuq(*line.split()[1:])
    kept = {path.name for path in FOLDER.glob("*.csv") if ".track." not in path.name}
    assert {path.name for path in tmp_path.iterdir()} == kept
    assert "handheld.csv" in kept
    for name in kept:  # Another processor may round a last digit the other way.
        made, expected = pd.read_csv(name), pd.read_csv(FOLDER / name)
        pd.testing.assert_frame_equal(made, expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", ["handheld", "spin", "coning"])
def test_each_log_integrates_without_a_warning(imuq, name):
    assert "warning" not in imuq("integrate", FOLDER / f"{name}.csv", "--strict").stderr
