"""The manual's page on a study runs, and names every field that a user can see."""

import dataclasses
import re
from pathlib import Path

import pp_topoid as pt

PAGE = (Path(__file__).parent.parent / "docs" / "study.md").read_text(encoding="utf-8")


def test_the_examples_run_and_the_tables_are_complete(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
        exec(block, names)
    assert names["comparison"].f1 == 1

    visible = [*names["result"].branches, *names["comparison"].branches]
    for kind in (pt.Result, pt.Comparison):
        visible += [*vars(kind), *(field.name for field in dataclasses.fields(kind))]
    assert not [name for name in visible if name[0] != "_" and f"`{name}" not in PAGE]
