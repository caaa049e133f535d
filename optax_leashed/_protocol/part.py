"""A learner, as the reductions see it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from optax_leashed._numerics.blocks import Blocks
from optax_leashed._numerics.trees import Tree
from optax_leashed._protocol.bounds import Bound
from optax_leashed._protocol.feedback import Feedback

Step = Callable[[Any, Feedback], tuple[Tree, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A learner, as a reduction sees it. `as_part` makes one.

    Its state has a method `point()`, which gives w_t as a tree like the params, measured from
    where they started.

    Attributes:
        name: For error messages.
        init: From the params to the first state.
        needs_hints: Whether its feedback must have a `next_hint`.
        blocks: The groups of coordinates that it treats apart. "One number a block" is a scalar,
            a vector with an entry a leaf, or a tree like the params. `blocks.zeros(params)` makes
            such numbers, and `blocks.scale(numbers, tree)` multiplies each block by its own.
        traits: What it and the parts inside it have declared to `reduction`.
    """

    name: str
    init: Callable[[Tree], Any]
    needs_hints: bool
    blocks: Blocks
    traits: Mapping[str, Any]
    # What `reduction` was given.
    _step: Step
    _bound: Bound | str
    _commits: bool = False
    _tracked: Callable[[Any], Any] | None = None

    def step(self, state: Any, feedback: Feedback) -> tuple[Tree, Any]:
        """Plays one round. Returns the increment w_{t+1} - w_t, and the new state."""
        if self.needs_hints and feedback.next_hint is None:
            raise ValueError(
                f"`{self.name}` needs hints. Wrap it in `leash(...)` or `remove_hints(...)`, or "
                "pass `next_hint=`, a bound on the next gradient, to `update`."
            )
        if not feedback.blocks.same_as(self.blocks):
            feedback = feedback.but(grads=feedback.grads, blocks=self.blocks)
        increment, new = self._step(state, feedback)
        if self._commits:
            return increment, new
        return feedback.unless_skipped(increment), feedback.unless_skipped(new, state)
