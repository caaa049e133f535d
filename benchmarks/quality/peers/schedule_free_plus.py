"""ScheduleFree+ (Defazio, 2026; arXiv 2605.19095): Schedule-Free Adam with a Polyak step."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


class State(NamedTuple):
    adam: Any
    iterate: Any
    average: Any
    gradient_size: Any = 0.0
    longest_step: Any = 1e-8
    total_weight: Any = 0.0


def schedule_free_plus(
    warm_up: optax.Schedule = lambda count: 1.0,
    *,
    weight_decay: float = 0.0,
    mask: Any = None,
    size_decay: float = 0.0,
    power: float = 0.0,
    unaveraged_steps: Any = 0,
    annealing_steps: Any = math.inf,
) -> optax.GradientTransformationExtraArgs:
    """`update` needs the loss, as `value`. The defaults are those of the authors' code."""
    adam, decay = optax.scale_by_adam(0.9, 0.95), optax.add_decayed_weights(weight_decay, mask)

    def update(grads: Any, state: State, params: Any, *, value: jax.Array) -> tuple[Any, State]:
        count, z, x = state.adam.count, state.iterate, state.average
        # From 0.9 to 0.965, evenly in the logarithm of what is left to 1.
        pull = 1 - 0.1 * 0.35 ** jnp.minimum(count / annealing_steps, 1)
        size = math.sqrt(math.pi / 2) * optax.tree.norm(grads, ord=1)
        # The authors' code carries the corrected mean forward, so early steps are far shorter.
        size = size_decay * state.gradient_size + (1 - size_decay) * size
        size /= 1 - size_decay ** (count + 1)
        loss_at_z = jnp.maximum(value + pull * optax.tree.vdot(grads, optax.tree.sub(z, x)), 0)
        # Their code raises an error on a gradient of 0. Here that step has no length.
        step = warm_up(count) * jnp.where(size > 0, loss_at_z / size, 0)

        direction, moments = adam.update(grads, state.adam)
        # The decay goes as the square of the step, as in AdamC.
        direction, _ = decay.update(direction, decay.init(params), optax.tree.scale(step, params))
        z = optax.tree.add_scale(z, -step, direction)

        longest, is_averaged = jnp.maximum(state.longest_step, step), count >= unaveraged_steps
        weight = (count + 1.0) ** power * longest**2
        total = state.total_weight + is_averaged * weight
        x = optax.incremental_update(z, x, jnp.where(is_averaged, weight / total, 1))
        y = optax.incremental_update(x, z, pull)
        return optax.tree.sub(y, params), State(moments, z, x, size, longest, total)

    return optax.GradientTransformationExtraArgs(lambda p: State(adam.init(p), p, p), update)
