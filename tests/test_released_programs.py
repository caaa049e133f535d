"""A program that follows the last release's manual keeps working. Its assertions are its own.

At a release, `python -m tests.test_released_programs` replaces the set by today's manual.
"""

import re
from importlib.metadata import version

import pytest

from tests.test_docs import PAGES, ROOT, python_of

SECTION = re.compile(r"^## (\S+)\n\n```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
RULE = "Each section must run unchanged, unless the changelog gives the upgrade step that it needs."
(FROZEN,) = ROOT.glob("tests/programs/*.txt")
# Other tests run these, so a program joins in here as soon as its page changes.
CURRENT = {page.stem: python_of(page) for page in PAGES}
PROGRAMS = dict(SECTION.findall(FROZEN.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PROGRAMS if PROGRAMS[name] != CURRENT.get(name)])
def test_a_released_program_still_runs(name):
    exec(compile(PROGRAMS[name], name, "exec"), {"__name__": __name__})


if __name__ == "__main__":
    release = version("optax-leashed").rpartition(".")[0]
    with FROZEN.with_name(f"{release}.txt").open("x") as file:
        file.write(f"# The code blocks of release {release}'s README and manual\n\n")
        file.write(f"{RULE}\n")
        file.writelines(
            f"\n## {n}\n\n```python\n{code}```\n" for n, code in CURRENT.items() if code
        )
    FROZEN.unlink()
