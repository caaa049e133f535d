"""Smoke tests of the benchmarks but for those of quality and the GPU. Nothing here is timed.

`make test` installs no Vowpal Wabbit, River or gymnax, so the tests that need them have a mark.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from benchmarks import convex, forever, hostile, long_run, regret, speed
from benchmarks.speed_cases import update_only
from benchmarks.streams import data, learners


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


@pytest.mark.slow
def test_the_convex_table_tunes_a_peer_and_trains_ours():
    iris, peer = convex.load("Iris"), convex.ENTRIES["tuned Adam, linear decay"]
    assert (iris[0].min(0) == -1).all() and (iris[0].max(0) == 1).all()
    slow = peer._replace(build=lambda rate, steps: peer.build(rate / 1024, steps))
    found, rate = convex.accuracies(slow, iris, epochs=20)
    assert rate > 16 and found.mean() > 95
    assert convex.accuracies(convex.ENTRIES["leashed_adam"], iris, epochs=20)[0].mean() > 90


def test_reliability():
    outcomes = [
        hostile.outcome(tx, hostile.CASES["one NaN"]) for tx in (ol.leashed(), optax.sgd(0.1))
    ]
    assert outcomes == ["ok", "NaN"]
    assert float(long_run.long_run(ol.leashed_adam(), jnp.float32, 2, 5_000)[0]) < 0.1


def test_an_endless_run():
    soon, settled, bound = forever.scores(ol.leashed_cocob(memory=300), True, 6_000, 3).T
    assert max(soon.max(), settled.max()) < 0.1 and np.isfinite(bound).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "play",
    [learners.vowpal_wabbit, learners.river, learners.ours(learners.recipe(), scales=True)],
    ids=["Vowpal Wabbit", "River", "the recipe"],
)
def test_a_learner_on_a_stream_learns_and_never_sees_a_label_early(play):
    stream = data.load("phishing")
    logits, _ = play(stream)
    changed, _ = play(stream._replace(labels=stream.labels ^ (np.arange(len(logits)) == 100)))
    assert learners.log_loss(logits, stream) < 0.4
    assert (changed[:101] == logits[:101]).all() and changed[101] != logits[101]


@pytest.mark.slow
def test_the_recipe_is_level_with_vowpal_wabbit_on_raw_diamonds_and_ahead_after_drift():
    stream, recipe = data.load("diamonds"), learners.ours(learners.recipe(), scales=True)
    for each, most in ((stream, 1.05), (stream.drifting(), 1.0)):
        ours, theirs = (play(each)[0] for play in (recipe, learners.vowpal_wabbit))
        assert learners.log_loss(ours, each) < most * learners.log_loss(theirs, each)


@pytest.mark.slow
def test_advantages_stop_at_the_end_of_an_episode():
    from benchmarks.control import ppo

    ends, values = jnp.array([False, True, False]), jnp.array([1.0, 2.0, 3.0])
    found = ppo.advantages(jnp.ones(3), ends, values, jnp.float32(4))
    np.testing.assert_allclose(found, [0.99 * (2 - 0.95), -1, 0.99 * 4 - 2], rtol=1e-5)


@pytest.mark.long
def test_ppo_balances_the_pole_under_vmap():
    from benchmarks.control import ppo

    keys = jax.random.split(jax.random.key(7), 2)
    returns = jax.vmap(lambda key: ppo.train(ol.leashed_adam(), "CartPole-v1", 80, key))(keys)
    assert returns[:, 0].max() < 100 and returns[:, -3:].mean() > 250
