"""The protocol is the one that the manual shows, and imports run one way."""

import ast
import dataclasses
import inspect
import re

import pytest

import optax_leashed as ol
from tests.test_docs import ROOT

# Each may import only those that it names, and itself.
BELOW = {
    "_core": set(),
    "_paper": {"_core"},
    "_networks": {"_core"},
    "_upgrade": {"_core"},
    "_certificate": {"_core", "_paper", "_networks"},
}


def test_the_manual_lists_the_whole_protocol_in_25_names():
    page = (ROOT / "docs/extending.md").read_text()
    rows = re.findall(r"^\|[^|]*\|([^|]*)\|", page[: page.index("## A learner")], re.M)
    shown = set(re.findall(r"`(\w+)`", "".join(rows)))
    found = {"point", "diagnostics", "average_params", *inspect.signature(ol.reduction).parameters}
    found |= inspect.signature(ol.learner).parameters.keys() - {"tx"}
    for kind in (ol.Part, ol.Feedback, ol.Facts):
        found |= {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
    assert shown == {name for name in found if not name.startswith("_")}
    assert len(shown) <= 25


@pytest.mark.parametrize("folder", BELOW)
def test_imports_run_down(folder):
    files = (ROOT / "optax_leashed" / folder).glob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]
    used = {path[1] for path in modules if path[0] == "optax_leashed"}
    assert "_core" in used and used <= BELOW[folder] | {folder}
