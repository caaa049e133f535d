"""A program written against a release keeps working. Their assertions are their own."""

import re

import pytest

import optax_leashed as ol
from tests.test_docs import PAGES, ROOT, python_of

SECTION = re.compile(r"^## (\S+)\n\n```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Other tests run these, so a program joins in here as soon as its source changes.
CURRENT = {*map(python_of, PAGES), (ROOT / "examples/demo.py").read_text()}
PROGRAMS = {
    f"{file.stem}-{page}": code
    for file in sorted(ROOT.glob("tests/programs/*.txt"))
    for page, code in SECTION.findall(file.read_text())
    if code not in CURRENT
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_released_program_still_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name, "--steps", "20"])
    names = {"__name__": "__main__"}
    exec(compile(PROGRAMS[name], name, "exec"), names)
    if name == "0.1-README":
        found = ol.eval_params(names["state"], names["params"])
        assert found.tolist() == pytest.approx([3, -4], abs=0.01)
