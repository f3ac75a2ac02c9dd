"""The manual: its code runs, its links lead somewhere, and the docstrings cover the API."""

import dataclasses
import doctest
import inspect
import json
import re
import runpy
from pathlib import Path

import pandapower.networks as pn
import pandas as pd
import pytest

import pp_topoid as pt
from pp_topoid._cli.arguments import parser
from pp_topoid._identify.table import METHODS

ROOT = Path(__file__).parent.parent
RUN = runpy.run_path(str(ROOT / ".ci" / "run_pages.py"))
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in RUN["PAGES"]
}
# What the first release offered. Later ones may add to it, and must keep all of it.
RELEASED = json.loads((ROOT / "tests" / "data" / "api-0.1.json").read_text(encoding="utf-8"))


def prose(text):
    return re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)


def links(text):
    return re.findall(r'(?:\]\(|src=")(?!\w+:)([^)"]+)', re.sub(r"`[^`]*`", "", prose(text)))


def anchors(text):
    headings = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def public(dotted):
    owner, _, member = dotted.partition(".")
    return getattr(getattr(pt, owner), member) if member else getattr(pt, owner)


def parameters(function):
    return [each for each in inspect.signature(function).parameters.values() if each.name != "self"]


def spelled(arguments):
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in arguments]))


def flags_by_command():
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    return {name: re.findall(r"--[\w-]+", each.format_usage()) for name, each in commands.items()}


@pytest.fixture(scope="module")
def returned():
    """One object of each public class, and each table by the name of what holds or returns it."""
    net = pn.case6ww()
    measured = pt.simulate(net, 25, seed=0)
    known, seen = pt.hide(net, measured, lines="all")
    result = pt.identify(known, seen)
    comparison = pt.compare(net, pt.write_back(known, result))
    switches = pt.identify_switches(net, measured.select(steps=[0]))
    holders = [result, comparison, switches, pt.audit(net, seen), pt.find_changes(net, seen)]
    tables = {
        f"{type(holder).__name__}.{name}": value
        for holder in holders
        for name, value in vars(holder).items()
        if isinstance(value, pd.DataFrame)
    }
    tables |= {
        "Comparison.spectrum": comparison.spectrum(),
        "Comparison.centralities": comparison.centralities(),
        "guaranteed_branches": pt.guaranteed_branches(net),
        "sweep": pt.sweep(net, n_steps=25),
    }
    return {type(each).__name__: each for each in [*holders, measured, pt.Noise()]}, tables


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = RUN["executed"](ROOT / page)
    assert "```text\n```" not in text + PAGES[page]
    if page in ("README.md", "docs/study.md"):
        assert pt.compare(names["net"], names["recovered"]).f1 == 1


def test_the_example_in_the_docstring_of_identify_gives_what_it_shows():
    (example,) = doctest.DocTestFinder().find(pt.identify, globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES)
def test_the_links_resolve(page):
    for link in links(PAGES[page]):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.is_file(), link
        assert not anchor or anchor in anchors(target.read_text(encoding="utf-8")), link


def test_every_example_is_named():
    scripts = [path.name for path in ROOT.glob("examples/[!_]*.py")]
    assert not [name for name in scripts if not any(name in page for page in PAGES.values())]


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {"README.md"} <= set(links(PAGES["README.md"]))


@pytest.mark.parametrize("page", PAGES)
def test_no_table_is_empty(page):
    tables = re.findall(r"(?:^\|.*\n)+", prose(PAGES[page]), re.MULTILINE)
    assert all(table.count("\n") > 2 for table in tables)


@pytest.mark.parametrize("name", pt.__all__)
def test_each_name_is_in_the_index_with_a_link_to_its_source(name):
    (link,) = re.findall(rf"`{name}`[^][]*\]\(\.\./([^)]+)\)", PAGES["docs/api.md"])
    assert re.search(rf"^(def|class) {name}\b", (ROOT / link).read_text("utf-8"), re.MULTILINE)


@pytest.mark.parametrize("name", pt.__all__)
def test_a_docstring_has_one_entry_for_each_field_and_names_each_option(name):
    thing, text = public(name), inspect.getdoc(public(name))
    assert not re.findall(r"^    \w+, [\w, ]+: ", text, re.MULTILINE)  # the site would garble it
    if dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
        assert not [each for each in names if f"\n    {each}: " not in text]
    elif inspect.isfunction(thing):
        text += pt.sweep.__doc__ * (name == "fewest_snapshots")
        options = [each.name for each in parameters(thing) if each.kind is each.KEYWORD_ONLY]
        assert not [
            each for each in options if f" {each}: " not in text and f"`{each}`" not in text
        ]


@pytest.mark.parametrize("method", METHODS)
def test_the_docstring_of_identify_has_each_methods_options(method):
    text = inspect.getdoc(pt.identify).replace("\n  ", " ")
    (row,) = re.findall(rf"^- [\w, ]*\b{method}\b[\w, ]*: (.*)", text, re.MULTILINE)
    options = spelled(parameters(METHODS[method].load())[1:])[4:-1]
    assert row == (options.replace("'", '"') or "none")


def test_every_column_is_in_a_docstring(returned):
    for name, table in returned[1].items():
        owner, _, member = name.partition(".")
        method = getattr(public(owner), member, None)
        text = (method if inspect.isfunction(method) else public(owner)).__doc__
        # A comparison's table of phases extends that of the result.
        text += pt.Result.__doc__ * (name == "Comparison.phases")
        assert not [column for column in table if f"`{column}`" not in text], name


def test_every_flag_of_the_command_line_is_documented():
    flags = {flag for each in flags_by_command().values() for flag in each}
    assert not [flag for flag in flags if flag not in PAGES["docs/command-line.md"]]


def assert_takes(arguments, released):
    """Each released argument has its place and default, and no new one is required."""
    names = re.findall(r"(?:\(|, )\**(\w+)", released)
    kept = [each for each in arguments if each.name in names]
    assert spelled(kept) == released
    new = [each for each in arguments if each.name not in names]
    assert all(each.kind is each.KEYWORD_ONLY and each.default is not each.empty for each in new)


def test_the_released_calls_still_work():
    assert set(RELEASED["names"].split()) <= set(pt.__all__)
    for name, released in RELEASED["signatures"].items():
        assert_takes(parameters(public(name)), released)
    for method, released in RELEASED["options"].items():
        assert_takes(parameters(METHODS[method].load())[1:], released)
    for command, flags in RELEASED["flags"].items():
        assert set(flags.split()) <= set(flags_by_command()[command])


def test_the_released_fields_and_columns_still_exist(returned):
    objects, tables = returned
    for name, members in RELEASED["members"].items():
        assert set(members.split()) <= set(dir(objects[name])), name
    for name, columns in RELEASED["columns"].items():
        assert set(columns.split()) <= set(tables[name]), name
