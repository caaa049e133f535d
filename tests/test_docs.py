"""The README, the docs and the demo run as written."""

import re
import runpy
import subprocess
from pathlib import Path

import pytest

import optax_leashed as ol

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
ALL_PAGES = [*ROOT.glob("*.md"), *MANUAL, *ROOT.glob("benchmarks/**/*.md")]


def python_in(text):
    return "\n\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))


def python_of(page):
    return python_in(page.read_text())


# The pages left out are run a section at a time, below and in test_libraries.py.
RUNNABLE = [page for page in PAGES if python_of(page) and page.stem not in ("libraries", "recipes")]
IMPORTS, *RECIPES = (ROOT / "docs/recipes.md").read_text().split("\n## ")


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p in MANUAL)) for p in RUNNABLE]
)
def test_code_blocks_run(page):
    names = {"__name__": __name__}
    exec(compile(python_of(page), str(page), "exec"), names)
    if page.name == "README.md":
        assert names["loss"](names["params"], *names["batch"](0)) < 0.1
        assert names["regret"] <= names["bound"] < float("inf")
        assert abs(names["results"] - 3).max() < 0.5 and names["results"].std() > 0


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.splitlines()[0])
def test_a_recipe_runs_by_itself(recipe):
    assert "assert" in python_in(recipe)
    exec(compile(python_in(IMPORTS + recipe), "recipes.md", "exec"), {})


def test_the_api_page_names_all_that_is_public():
    assert set(ol.__all__) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    def is_broken(page, path, anchor):
        target = page.parent / path if path else page
        is_rendered = anchor.startswith("optax_leashed.")  # `make docs` checks these
        return not target.exists() or (anchor and not is_rendered and anchor not in anchors(target))

    links = re.compile(r"\]\((?!https:)([^)#]*)#?([^)]*)\)")
    found = [(page, *link) for page in ALL_PAGES for link in links.findall(page.read_text())]
    assert found and [link for link in found if is_broken(*link)] == []


def test_every_make_target_in_the_docs_exists():
    text = "".join(page.read_text() for page in ALL_PAGES)
    targets = set(re.findall(r"(?:`|^)make ([a-z-]+)", text, re.M))
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.slow
def test_the_demo_learns_and_saves_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["demo.py", "--steps", "100"])
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    losses = dict(re.findall(r"^(.+?) +held-out loss ([\d.]+)", printed, re.MULTILINE))
    # The frequencies of the characters alone give about 3.
    assert max(float(losses[f"leashed_{name}"]) for name in ("cocob", "adam", "soap")) < 2.7
    assert abs(float(losses["guaranteed 0.01"]) - float(losses["Adam at 0.01"])) < 0.02
    assert (tmp_path / "demo.png").stat().st_size > 10_000


@pytest.mark.long
def test_the_fine_tuning_example_improves_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main = runpy.run_path(str(ROOT / "examples" / "fine_tune.py"))["main"]
    main.__globals__.update(RATES=(1e-4,), REPORTS=1)
    main(20)
    losses = dict(re.findall(r"^(.+?) +held-out loss ([\d.]+)", capsys.readouterr().out, re.M))
    # A model that was put together wrongly would start near the 10.8 of a uniform guess.
    assert float(losses["leashed_adam"]) < float(losses["the start"]) < 5
    assert (tmp_path / "fine_tune.png").stat().st_size > 10_000
