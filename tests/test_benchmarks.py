"""Smoke tests of the benchmarks of speed, regret and reliability. Nothing here is timed."""

import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol
from benchmarks import hostile, long_run, regret, speed
from benchmarks.speed_cases import update_only


def test_speed():
    facts = speed.measure(update_only([(100, 10)] * 2, seeds=2), ["leashed"], rounds=1)
    assert (round(facts["leashed"]["state"]), round(facts["Adam"]["state"])) == (1, 2)
    assert "| leashed |" in speed.case_table(facts)


@pytest.mark.slow
def test_regret(tmp_path):
    docs = tmp_path / "docs"
    docs.mkdir()
    (docs / "page.md").write_text("<!-- regret-k -->\nstale\n<!-- end -->\n")
    regret.main(2_000, docs)
    assert "| 100 | 6 | 27 | over 2,000 |" in (docs / "page.md").read_text()
    assert len(list(docs.glob("plots/*.png"))) == 2


def test_reliability():
    outcomes = [
        hostile.outcome(tx, hostile.CASES["one NaN"]) for tx in (ol.leashed(), optax.sgd(0.1))
    ]
    assert outcomes == ["ok", "NaN"]
    assert float(long_run.long_run(ol.leashed_adam(), jnp.float32, 2, 5_000)[0]) < 0.1
