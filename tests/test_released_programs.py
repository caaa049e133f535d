"""A program written against a release keeps working. Their assertions are their own.

`python -m tests.test_released_programs` freezes those of this release, unless that has been done.
"""

import re
from importlib.metadata import version

import pytest

import optax_leashed as ol
from tests.test_docs import PAGES, ROOT, python_of

SECTION = re.compile(r"^## (\S+)\n\n```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Other tests run these, so a program joins in here as soon as its source changes.
CURRENT = {page.stem: python_of(page) for page in PAGES}
CURRENT["demo"] = (ROOT / "examples/demo.py").read_text()
PROGRAMS = {
    f"{file.stem}-{page}": code
    for file in sorted(ROOT.glob("tests/programs/*.txt"))
    for page, code in SECTION.findall(file.read_text())
    if code not in CURRENT.values()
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


if __name__ == "__main__":
    release = version("optax-leashed").rpartition(".")[0]
    with (ROOT / f"tests/programs/{release}.txt").open("x") as file:
        file.write(f"# The public code of release {release}'s manual and its demo\n\n")
        file.write("Never rewritten: each section must run in every later release.\n")
        file.writelines(
            f"\n## {n}\n\n```python\n{code}```\n" for n, code in CURRENT.items() if code
        )
