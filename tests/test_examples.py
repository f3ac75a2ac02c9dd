"""Every example runs at a small size, and the calibration's hardest studies stay honest."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
# Names with a leading underscore are modules that the scripts share.
SCRIPTS = sorted(path for path in EXAMPLES.glob("*.py") if not path.name.startswith("_"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_example_runs_and_writes_only_where_it_is_told(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", "out"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
    assert {path.name for path in tmp_path.iterdir()} <= {"out"}
    for name in re.findall(r'args\.out / "([\w.]+)"', script.read_text(encoding="utf-8")):
        assert (tmp_path / "out" / name).stat().st_size


@pytest.mark.parametrize(
    "seed",
    [130, 572, 136, 529, 876, 1093],
    ids=[
        "an angle offset",
        "weak data",
        "a tree for a loop",
        "junctions for loops",
        "a blank meter",
        "the other end of a known line",
    ],
)
def test_hard_studies_of_the_calibration_have_no_confident_false_branch(seed, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    branches = runpy.run_path(str(EXAMPLES / "calibration.py"))["outcome"](seed)["branches"]
    confident = [each["false"] for each in branches if each["confident"]]
    assert confident and not any(confident)
