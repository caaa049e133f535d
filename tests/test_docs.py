"""The README, the docs and the demo run as written."""

import re
import runpy
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_of(page):
    return "\n\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


# test_libraries.py runs the page left out.
RUNNABLE = [page for page in PAGES if python_of(page) and page.name != "libraries.md"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_code_blocks_run(page):
    names = {"__name__": __name__}
    exec(compile(python_of(page), str(page), "exec"), names)
    if page.name == "README.md":
        assert names["loss"](names["model"], *names["batch"](0)) < 0.1


def test_every_make_target_in_the_docs_exists():
    text = "".join(page.read_text() for page in PAGES)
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
    regret, bound = map(float, re.search(r"regret (\S+) <= bound (\S+)\.\n", printed).groups())
    assert regret <= bound < float("inf")
    assert (tmp_path / "demo.png").stat().st_size > 10_000


@pytest.mark.optimised
def test_the_fine_tuning_example_improves_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main = runpy.run_path(str(ROOT / "examples" / "fine_tune.py"))["main"]
    main.__globals__["RATES"] = (1e-4,)
    main(20)
    losses = dict(re.findall(r"^(.+?) +held-out loss ([\d.]+)", capsys.readouterr().out, re.M))
    # A model that was put together wrongly would start near the 10.8 of a uniform guess.
    assert float(losses["leashed_cocob"]) < float(losses["the start"]) < 5
    assert (tmp_path / "fine_tune.png").stat().st_size > 10_000
