"""Release 0.2's `leashed_cocob`, whose wealth was fixed, and how its state becomes today's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._guarantee.tracking import TrackedState
from optax_leashed._learners.earned_betting import Books
from optax_leashed._learners.tanh_betting import TanhState
from optax_leashed._numerics.blocks import GLOBAL, LEAVES
from optax_leashed._numerics.scalars import like, ratio
from optax_leashed._reductions.steady import SteadyState

_DEFAULT_WEALTH = 20.0
_TERMS = ("alpha", "first_share", "initial_wealth", "k", "k_2", "p", "p_2", "truncates")


class _Account(NamedTuple):
    """Shares of the initial wealth, one a leaf."""

    paid: jax.Array
    due: jax.Array


class _Steady(NamedTuple):
    largest_norm: jax.Array
    threshold: jax.Array
    cuts: jax.Array
    gradients: jax.Array
    inner: Any


def fixed_layout(fresh: SteadyState | TrackedState) -> Any:
    """What 0.2 saved in place of `fresh`."""
    if isinstance(fresh, TrackedState):
        terms = dict.fromkeys(_TERMS, fresh.terms["k"])
        return fresh._replace(terms=terms, inner=fixed_layout(fresh.inner))
    new = fresh.inner.inner
    account: Any = _Account(LEAVES.zeros(new.hint), LEAVES.zeros(new.hint))
    bettors = TanhState(new.hint, new.winnings, new.drift, new.norms, new.alpha, new.steps, account)
    return _Steady(*fresh.spikes[:4], fresh.inner._replace(inner=bettors))


@jax.jit
def _wealth_held(old: Any, given: jax.Array) -> jax.Array:
    """The state does not say what `initial_wealth` was, but most bettors still hold about that."""
    logs = jax.tree.map(lambda w: jnp.log(jnp.maximum(w, jnp.finfo(w.dtype).tiny)), old.wealth)
    typical, share = jnp.exp(ratio(GLOBAL.sum(logs), GLOBAL.size(logs))), old.account.paid.max()
    held = jnp.maximum(jnp.minimum(typical, _DEFAULT_WEALTH * share), given * share)
    return jnp.where(share > 0, held, given)


def _earning(old: _Steady, fresh: SteadyState, initial_wealth: jax.Array | None) -> SteadyState:
    """Every bet stays as it was. A tracked run knows its `initial_wealth`, and keeps books."""
    bettors, new = old.inner.inner, fresh.inner.inner
    wealth, books = _wealth_held(bettors, new.wealth), None

    if initial_wealth is not None:
        paid = LEAVES.spread(initial_wealth * bettors.account.paid, bettors.hint)
        sums = optax.tree.sub(bettors.wealth, paid), bettors.drift
        books = Books(*(optax.tree.mul(bettors.hint, tree) for tree in sums))
    new = new._replace(
        hint=bettors.hint,
        winnings=jax.tree.map(lambda leaf: leaf - like(wealth, leaf), bettors.wealth),
        drift=bettors.drift,
        norms=bettors.norms,
        wealth=wealth,
        rounds=like(bettors.steps, wealth) / 2,
        scale=jnp.copy(old.largest_norm),
        alpha=bettors.alpha,
        steps=bettors.steps,
        books=books,
    )
    spikes = fresh.spikes._replace(**dict(zip(old._fields[:4], old[:4], strict=True)))
    return SteadyState(spikes, old.inner._replace(inner=new))


def from_fixed_wealth(old: Any, fresh: SteadyState | TrackedState) -> Any:
    if isinstance(fresh, SteadyState):
        return _earning(old, fresh, None)
    # The bound goes by today's `k`, so it is void for a bettor that a shorter leash held back.
    k = jnp.where(old.terms["k"] == fresh.terms["k"], jnp.inf, old.terms["k"])
    reach = jax.tree.map(lambda d: jnp.where(d < like(k, d), d, jnp.inf), old.ledger.reach)
    inner = _earning(old.inner, fresh.inner, old.terms["initial_wealth"])
    ledger = old.ledger._replace(reach=reach)
    return old._replace(terms=fresh.terms, ledger=ledger, inner=inner)
