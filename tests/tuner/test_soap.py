"""SOAP's direction on plain matrices."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_leashed as ol
from benchmarks.quality.data.images import flower_thumbnail
from benchmarks.quality.losses import squared_error
from benchmarks.quality.models.fields import Sine
from optax_leashed._networks import soap

RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.standard_normal((n, n)))[0] for n in (6, 4))
# Correlated along both sides, in no basis of coordinates.
GRADS = (LEFT * 2.0 ** -np.arange(6)) @ (0.3 + RNG.standard_normal((200, 6, 4)))
GRADS = GRADS @ (RIGHT * 2.0 ** -np.arange(4)).T


def documented(grads, b1, b2, period):
    """The rule in docs/rules.md: NumPy, float64, no code from the package."""
    means = [np.zeros((n, n)) for n in grads[0].shape]
    q, r = (np.eye(n) for n in grads[0].shape)
    v, m, unit, aligned, opposed = 0, 0 * grads[0], 0, 1, 0

    def renewed(basis, mean):
        image = (mean / np.trace(mean) + 1e-4 * np.eye(len(mean))) @ basis
        order, new = np.argsort(-np.diag(basis.T @ image)), np.empty_like(basis)
        new[:, order] = np.linalg.qr(image[:, order])[0]
        return new

    for t, g in enumerate(grads, 1):
        a, rotated = max((1 - b2) / (1 - b2**t), aligned * 50 / (t + 50)), q.T @ g @ r
        v = np.maximum((1 - a) * v + a * rotated**2, (1 / 64 + opposed) * rotated**2)
        h = q @ (rotated / np.sqrt(v + 0.0009 * v.mean())) @ r.T
        cosine = np.vdot(h, m) / (np.linalg.norm(h) * np.linalg.norm(m) or 1)
        aligned += (max(cosine, 0) ** 2 - aligned) / 50
        opposed += (
            min(cosine, 0) ** 2 * min(1, np.vdot(h, h) / (np.vdot(m, m) or 1)) - opposed
        ) / 50
        back = max(opposed - aligned, 0)
        u = t / (t + 50 * (1 - 0.9 * back)) * (1 - (1 - b1) * (1 - back) ** 6)
        m = u * m + (1 - u) * h
        unit = max((1 - a / 2) * unit, np.linalg.norm(g))
        means = [0.98 * c + 0.02 * x @ x.T / unit**2 for c, x in zip(means, (g, g.T), strict=True)]
        if t % period == 0:
            q, r = renewed(q, means[0]), renewed(r, means[1])
        yield m


def directions(grads, **options):
    tx, grads = ol.scale_by_soap(**options), jnp.asarray(grads)
    state, found = jax.lax.scan(lambda s, g: tx.update(g, s)[::-1], tx.init(grads[0]), grads)
    return found, state


def bases(state):
    return [side.basis for side in optax.tree.get(state, "sides")[0]]


@pytest.mark.parametrize("signs", [1, -1], ids=["noise", "an oscillation"])
def test_it_follows_its_documented_rule(signs, x64):
    grads = GRADS if signs == 1 else (GRADS + 5) * (-1.0) ** np.arange(200)[:, None, None]
    options = {"b1": 0.6, "b2": 0.99, "period": 7}
    expected = list(documented(grads, **options))
    np.testing.assert_allclose(directions(grads, **options)[0], expected, atol=1e-7)


def test_the_bases_find_the_eigenvectors():
    for (basis,), true in zip(bases(directions(GRADS)[1]), (LEFT, RIGHT), strict=True):
        np.testing.assert_allclose(basis.T @ basis, np.eye(len(true)), atol=1e-5)
        assert np.abs(true.T @ basis).max(1).min() > 0.95


def test_it_is_far_ahead_of_adam_on_a_valley_that_no_axis_follows():
    def loss(w):
        scaled = (LEFT * 3.0 ** -np.arange(6)).T @ (w - 1) @ (RIGHT * 3.0 ** -np.arange(4))
        return jnp.sum(scaled**2)

    def end(tx):
        run = ol.play(tx, lambda t, w: jax.grad(loss)(w), start=jnp.zeros((6, 4)), steps=300)
        return loss(run.params)

    rate = optax.scale_by_learning_rate(optax.cosine_decay_schedule(0.03, 300))
    adam = end(optax.chain(optax.scale_by_adam(), rate))
    assert end(optax.chain(ol.scale_by_soap(), rate)) < adam / 5
    assert end(ol.leashed_soap(total_steps=300)) < adam / 5


def test_the_tuner_turns_it_downhill_as_a_chain_would():
    chained = optax.chain(ol.scale_by_soap(), optax.scale(-1.0))
    bare, turned = (
        ol.play(ol.tune_scale(base), lambda t, w: w - 3 + 0.1 * t % 1, start=jnp.eye(3), steps=9)
        for base in (ol.scale_by_soap(), chained)
    )
    assert (bare.params > jnp.eye(3)).all()
    np.testing.assert_allclose(bare.params, turned.params, rtol=1e-5)


@pytest.mark.parametrize("factor", [2.0**100, 2.0**-100])
def test_the_scale_of_the_gradients_changes_nothing(factor):
    np.testing.assert_allclose(directions(factor * GRADS)[0], directions(GRADS)[0], atol=1e-3)


def test_a_skipped_step_is_as_if_it_had_not_been():
    found, state = directions(np.insert(GRADS, [3, 9], np.nan, axis=0))
    expected, clean = directions(GRADS)
    np.testing.assert_array_equal(found[np.array([3, 10])], 0)
    np.testing.assert_allclose(np.delete(found, [3, 10], axis=0), expected, atol=1e-5)
    chex.assert_trees_all_close(state.inner, clean.inner, atol=1e-5)


def test_a_gradient_of_rank_one_moves_nothing_else():
    grads = RNG.normal(1, 1, (200, 1, 1)) * np.outer(LEFT[:, 0], RIGHT[:, 0])
    rotated = np.array(LEFT.T @ directions(grads)[0][100:] @ RIGHT)
    assert rotated[:, 0, 0].mean() > 0.3
    rotated[:, 0, 0] = 0
    assert np.abs(rotated).max() < 1e-3


def test_rounding_does_not_choose_the_basis_where_the_gradients_say_nothing():
    grads = np.random.default_rng(1).standard_normal((20, 40, 2))  # ten span half of the rows
    np.testing.assert_allclose(directions(3 * grads)[0], directions(grads)[0], atol=0.02)


def test_a_row_with_no_gradient_moves_only_by_rounding():
    found, _ = directions(GRADS * (np.arange(6) != 2)[:, None])
    assert jnp.abs(found[:, 2]).max() < 1e-4 * jnp.abs(found).max()


def test_a_failed_decomposition_keeps_the_old_basis_of_that_matrix_alone():
    grads = np.stack([GRADS, GRADS], 1)
    state = directions(grads[:19])[1]
    ((rows, columns),) = state.inner.sides
    rows = rows._replace(covariance=rows.covariance.at[0, 1, 1].set(jnp.nan))
    broken = optax.tree.set(state, sides=[(rows, columns)])
    direction, new = ol.scale_by_soap().update(jnp.asarray(grads[19]), broken)
    chex.assert_tree_all_finite(direction)
    np.testing.assert_array_equal(bases(new)[0][0], rows.basis[0])
    assert jnp.abs(bases(new)[0][1] - rows.basis[1]).max() > 1e-3


def test_under_vmap_the_bases_are_renewed_only_when_due(monkeypatch):
    calls, renewed = [], soap._renewed

    def counted(side, zero):
        jax.debug.callback(lambda: calls.append(1))
        return renewed(side, zero)

    monkeypatch.setattr(soap, "_renewed", counted)
    seeds = jnp.asarray(GRADS[:120].reshape(3, 40, 6, 4))
    jax.block_until_ready(jax.vmap(lambda grads: ol.play(ol.leashed_soap(), grads).params)(seeds))
    jax.effects_barrier()
    assert len(calls) == 2 * 4


def test_weight_decay_is_decoupled_and_masked():
    params = {"w": jnp.full((2, 2), 3.0), "b": jnp.ones(2)}
    txs = ol.scale_by_soap(), ol.scale_by_soap(weight_decay=0.1, mask={"w": True, "b": False})
    plain, decayed = (tx.update(params, tx.init(params), params)[0] for tx in txs)
    chex.assert_trees_all_close(decayed, {"w": plain["w"] + 0.3, "b": plain["b"]})
    with pytest.raises(ValueError, match="reads the params"):
        txs[1].update(params, txs[1].init(params))


@pytest.mark.long
def test_a_fit_that_has_converged_is_not_thrown_away():
    (points, colours), tx = flower_thumbnail().train, ol.leashed_soap()

    def loss(params):
        return squared_error(Sine().apply(params, points), colours).mean()

    def step(carry, _):
        updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), loss(ol.eval_params(state, params))

    params = Sine().init(jax.random.key(1), points[:1])
    assert jax.lax.scan(step, (params, tx.init(params)), length=2_500)[1][500:].max() < 1e-4


RENEWALS_UNDER_VMAP = """
import jax, optax_leashed as ol
tx, grads = ol.leashed_soap(period=1), list(jax.random.normal(jax.random.key(0), (3, 16, 64, 64)))
update, state = jax.jit(jax.vmap(tx.update)), jax.vmap(tx.init)(grads)
for _ in range(300):
    _, state = jax.block_until_ready(update(grads, state, grads))
"""


@pytest.mark.optimised
def test_batched_renewals_do_not_deadlock():
    """In a process of its own, which can be killed. It takes few cores to show the fault."""
    assert subprocess.run([sys.executable, "-c", RENEWALS_UNDER_VMAP], timeout=300).returncode == 0
