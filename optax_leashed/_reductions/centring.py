"""Adapts to curvature by betting around a running mean of the points played."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_leashed._learners.foreign import as_part
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.scalars import compensated_add, like, ratio
from optax_leashed._numerics.trees import Tree
from optax_leashed._part import Feedback, Part, transformation


class CentringState(NamedTuple):
    centre: Tree  # c, measured from the start
    weight: jax.Array  # Z / h**2
    weight_carry: jax.Array
    inner: Any

    def point(self) -> Tree:
        return optax.tree.add(self.centre, self.inner.point())


def centred(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Wants c + inner's point. Sits under `constrain`, which sits under `remove_hints`.

    Z <- Z + |g|^2,  c <- c + (|g|^2 / Z) (w - c),  with w the projected point
    """
    part = as_part(inner, "inner")

    def init(params: Tree) -> CentringState:
        zero = GLOBAL.zeros(params)
        weight = zero + like(part.terms["alpha"], zero)
        return CentringState(optax.tree.zeros_like(params), weight, zero, part.init(params))

    def step(state: CentringState, feedback: Feedback) -> tuple[Tree, CentringState]:
        hint, next_hint = jnp.asarray(feedback.hint), jnp.asarray(feedback.next_hint)
        square = ratio(feedback.size, hint) ** 2
        weight, carry = compensated_add(state.weight, state.weight_carry, square)
        from_centre = optax.tree.sub(state.inner.point(), feedback.excess)
        shift = GLOBAL.scale(ratio(square, weight), from_centre)
        increment, inner_state = part.step(state.inner, feedback)
        shrink = ratio(hint, next_hint, 1.0) ** 2
        centre = optax.tree.add(state.centre, shift)
        new = CentringState(centre, weight * shrink, carry * shrink, inner_state)
        return optax.tree.add(shift, increment), new

    terms = {**part.terms, "centred": 1.0}
    return transformation(Part(f"centred({part.name})", init, step, needs_hints=True, terms=terms))
