"""`make bench-gpu`, mostly with a formula in place of training. `make test-install` runs it all."""

import json
import math
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks.gpu import __main__ as command
from benchmarks.gpu import gpt, rows, update
from benchmarks.quality.data import sources
from benchmarks.quality.data.debian import UnavailableError
from benchmarks.report import RESULTS

FLOORS = {"AdamW": 2, "Muon": 1.9, "Prodigy": 2.1}
FLOORS |= {"leashed_adam": 2.2, "leashed_soap": 1.8, "leashed_cocob": 2.3}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "benchmarks/results").mkdir(parents=True)
    shutil.copy(RESULTS / "gpu.md", folder)
    return folder


@pytest.fixture
def runs(monkeypatch):
    """The optimizer and rate of each run. A peer's best rate is 1e-4; at 1e-2 it diverges."""
    names = {r: name for name, entry in gpt.ENTRIES.items() for r in entry.forms.values()}
    calls = []

    class Trainer:
        def __init__(self, task):
            pass

        def run(self, recipe, rate):
            calls.append((name := names[recipe], rate))
            loss = FLOORS[name]
            if name in ("AdamW", "Muon"):
                loss += math.log(rate / 1e-4) ** 2 if rate < 1e-2 else math.inf
            seconds = [2, 4] if name == "AdamW" else [4, 8]
            curves = {"curve": [loss + 1, loss], "seconds": seconds, "steps": 100}
            return {"validation": loss, "test": 2 * loss, **curves}

    monkeypatch.setattr(gpt, "Trainer", Trainer)
    return calls


def page_after(folder, *parts, chosen=None):
    benchmark = command.Benchmark(folder, is_toy=True)
    for part in parts:
        benchmark.run(part, chosen)
    benchmark.publish()
    return (folder / "gpu.md").read_text()


def test_the_page_tells_what_has_run_from_what_has_not(folder, runs):
    assert page_after(folder).count("Not run.") == 4
    page = page_after(folder, 2, chosen=["AdamW", "leashed_adam"])
    assert page.count("Not run.") == 3 and "| Muon | not run |" in page
    assert "| AdamW | rate 0.0001, of 8 from 3.16e-05 to 0.01 | 4.000 | 1.000 | 4.0 |" in page
    commit = rows.Rows(folder / "gpu.jsonl").commit or "unnamed"
    assert f"| leashed_adam | defaults | 4.400 | 1.100 | 8.0 | 2.000 | cpu | {commit}" in page
    assert "| by seconds | 1 | 2 | 3 | 4 | 6 | 8 |" in page
    assert "| leashed_adam |  |  |  | 3.200 | 2.700 | 2.200 |" in page


def test_a_search_that_was_cut_short_is_marked_and_goes_on(folder, runs):
    whole, file = page_after(folder, 2), folder / "gpu.jsonl"
    kept = [line for line in file.read_text().splitlines() if json.loads(line)["rate"] != 5.62e-5]
    file.write_text("\n".join(kept))
    assert page_after(folder).count("search unfinished") == 2
    runs.clear()
    assert page_after(folder, 2) == whole
    assert runs == [("AdamW", 5.62e-5), ("Muon", 5.62e-5)]


def test_the_larger_model_gets_the_best_few_from_their_best_rates(folder, runs):
    page_after(folder, 2)
    runs.clear()
    page_after(folder, 3)
    assert [*dict(runs)] == ["AdamW", "leashed_soap", "leashed_adam", "Muon"]
    assert [rate for name, rate in runs if name == "Muon"] == [1e-4, 5.62e-5, 1.78e-4]


def test_a_change_to_the_package_measures_ours_again_and_no_peer(folder, runs, monkeypatch):
    page_after(folder, 2)
    saved = len(runs)
    monkeypatch.setattr(rows, "_package_digest", lambda: "changed")
    page_after(folder, 2)
    assert sorted(name for name, _ in runs[saved:]) == sorted(filter(rows.is_ours, FLOORS))
    assert len(rows.Rows(folder / "gpu.jsonl").all) == saved


def test_another_card_measures_all_again_and_keeps_the_first_ones_rows(folder, runs):
    page_after(folder, 2)
    file = folder / "gpu.jsonl"
    file.write_text(file.read_text().replace('"cpu"', '"an older card"'))
    page = page_after(folder, 2)
    assert page.count("| an older card |") == page.count("| cpu |") == len(FLOORS)


def test_a_checkout_names_the_commit_only_of_rows_that_its_package_made(folder, monkeypatch):
    file = folder / "gpu.jsonl"
    monkeypatch.setattr(rows, "last_commit", lambda *_: None)
    for package in ("other", "same"):
        monkeypatch.setattr(rows, "_package_digest", lambda package=package: package)
        rows.Rows(file).add({"case": package})
    monkeypatch.setattr(rows, "last_commit", lambda *_: "abc1234")
    rows.Rows(file).name_commits()
    assert [row["commit"] for row in rows.Rows(file).all] == [None, "abc1234"]


def test_a_part_that_runs_out_of_time_is_stopped_and_says_so():
    arguments = [sys.executable, "-m", "benchmarks.gpu", "--toy", "--minutes", "0"]
    done = subprocess.run(arguments, cwd=RESULTS.parents[1], capture_output=True, text=True)
    assert done.returncode == 1 and "Part 1 ran out of time" in done.stderr
    assert "Not run." in done.stdout


def test_no_file_is_in_two_splits_nor_in_one_twice(tmp_path, monkeypatch):
    for i in range(200):  # each has a byte of its own, a copy, and an edited namesake
        for name, length in ((f"a/{i}.py", 8), (f"b/{i}.py", 8), (f"c/{i}.py", 4)):
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(bytes([i]) * length)
    monkeypatch.setattr(sources, "_files", lambda: sorted(tmp_path.rglob("*.py")))
    load = sources.python_sources.__wrapped__
    train, validation, test = (np.c_[inputs, ahead[:, -1]] for inputs, ahead in load(3, 450, 15))
    sets = [set(part.ravel()) for part in (train, validation, test)]
    assert len(set.union(*sets)) == sum(map(len, sets))
    assert np.bincount(train.ravel()).max() == 12
    with pytest.raises(UnavailableError, match="train split needs 4,000 bytes"):
        load(3, 1_000, 15)


def test_the_real_sizes_are_those_on_the_page():
    assert [size.title() for size in gpt.FULL] == [
        "25,436,672 params, 1,280 steps of 64 x 256 tokens",
        "101,204,992 params, 1,280 steps of 64 x 256 tokens",
    ]
    (shapes,) = list(update.FULL.values())[1].problem.args
    assert (len(shapes), sum(map(math.prod, shapes))) == (148, 124_439_808)


def test_every_product_of_the_gradient_is_in_bfloat16():
    task, tokens = gpt.TOY[0].task(), np.zeros((2, 16), int)
    params = jax.eval_shape(task.model.init, jax.random.key(0), tokens)["params"]
    gradient = jax.jit(jax.grad(lambda params: task.mean_loss(params, None, (tokens, tokens))))
    products = [x for x in gradient.lower(params).as_text().splitlines() if "dot_general" in x]
    assert len(products) == 3 * 7 and not any("f32>" in product for product in products)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(params)} == {"float32"}


@pytest.mark.slow
def test_leashed_adam_learns_the_text(folder):
    page_after(folder, 2, chosen=["leashed_adam"])
    (row,) = rows.Rows(folder / "gpu.jsonl").all
    # The frequencies of the bytes alone give about 3.2.
    assert row["validation"] == row["curve"][-1] < 2.9 < row["curve"][0]
    assert row["test"] < 2.9 and row["test"] != row["validation"]
