"""What `leashed_adam` does to its base's direction: momentum, and then weight decay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import in_place
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree

_MOMENTUM = 0.8
_RAMP = 64.0  # steps


class Finish(NamedTuple):
    momentum: bool = False
    weight_decay: ArrayLike = 0.0
    mask: Any = None

    def init(self, params: Tree) -> Tree:
        return optax.tree.zeros_like(params) if self.momentum else None

    def step(self, mean: Tree, direction: Tree, params: Tree, age: jax.Array) -> tuple[Tree, Tree]:
        """Momentum delays the bettor's feedback, so it comes in with the average's `age`."""
        if self.momentum:
            weight = jnp.clip(_RAMP / (age - 1 + _RAMP), 1 - _MOMENTUM, 1)
            change = GLOBAL.scale(weight, optax.tree.sub(direction, mean))
            direction = mean = in_place(optax.tree.add(mean, change), mean)
        if not (isinstance(self.weight_decay, int | float) and self.weight_decay == 0):
            decay = optax.add_decayed_weights(-like(self.weight_decay, age), self.mask)
            direction = decay.update(direction, decay.init(params), params)[0]
        return direction, mean
