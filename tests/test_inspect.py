"""`diagnostics`."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol


def test_diagnostics_count_the_skips_of_an_optimizer_inside_another():
    inner = optax.chain(optax.stateless(lambda grads, _: 1 / grads), ol.leashed())
    run = ol.play(ol.with_averaging(inner), jnp.array([1.0, 0.0, jnp.nan]))
    assert ol.diagnostics(run.state)["skipped_steps"] == 2


def test_diagnostics_of_a_taut_leash():
    run = ol.play(ol.leashed(k=0.5), jnp.array([[-3.0, -4.0]] * 100 + [[jnp.nan, 0.0]]))
    report = {name: float(value) for name, value in jax.jit(ol.diagnostics)(run.state).items()}
    assert report.pop("wealth") > 1
    expected = {"hint": 5, "leash_radius": 5, "distance": 5}
    expected |= {"leash_binds": 1, "truncated_steps": 0, "skipped_steps": 1}
    assert report == pytest.approx(expected, rel=1e-5)
    taut = ol.play(ol.leashed(k=1e-3, granularity="coordinate"), jnp.array([[-1.0, 0.0]] * 9))
    assert ol.diagnostics(taut.state)["leash_binds"] == 0.5


def test_two_optimizers_inside_one_are_not_mixed_up():
    tx = ol.with_averaging(optax.chain(ol.leashed(), ol.leashed()))
    with pytest.raises(ValueError, match="Found 2 optax_leashed optimizers"):
        ol.diagnostics(tx.init(0.0))


def test_of_two_factors_the_magnitude_speaks_first():
    tx = ol.dimension_free(ol.leash(ol.coin_betting(), initial_hint=7.0), ol.leashed_adam())
    report = ol.diagnostics(ol.play(tx, jnp.ones(2)).state)
    assert report["hint"] == 7 and report["step_size"] > 0


@pytest.mark.parametrize("direction", [ol.adam_direction, ol.scale_by_soap])
def test_a_direction_in_a_chain_reports_its_skips(direction):
    run = ol.play(optax.chain(direction(), optax.scale(0.1)), jnp.array([1.0, jnp.nan]))
    assert ol.diagnostics(run.state) == {"skipped_steps": 1}
