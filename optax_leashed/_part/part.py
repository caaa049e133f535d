"""A learner, as the reductions see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import GLOBAL, Blocks
from optax_leashed._numerics.trees import Tree
from optax_leashed._part.feedback import Feedback
from optax_leashed._part.proof import Bound, NoProof


class Traits(NamedTuple):
    """What a stack holds. Reductions read it to refuse a stack that makes no sense."""

    is_vector: bool = False  # whether it is not one-dimensional
    is_unbounded: bool = False
    is_constrained: bool = False
    is_centred: bool = False
    truncates: bool = False
    lacks_point: bool = False
    is_tracked: bool = False
    initial_hint: ArrayLike | None = None
    average_power: ArrayLike | None = None
    # Given the new state and the params' dtypes, which `init` sees only widened.
    fit_to_dtypes: Callable[[Any, Tree], Any] | None = None
    # Given the state and the feedback of a step that is skipped: its increment, if not 0.
    if_skipped: Callable[[Any, Feedback], Tree] | None = None
    # For a part whose guarantee is its inner part's regret: itself, with that part wrapped.
    with_inner: Callable[[Callable[[Any], Any]], Any] | None = None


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
    """

    name: str
    init: Callable[[Tree], Any]
    _step: Callable[[Any, Feedback], tuple[Tree, Any]]
    _bound: Bound | NoProof
    blocks: Blocks = GLOBAL
    needs_hints: bool = False
    _traits: Traits = Traits()  # noqa: RUF009

    def step(self, state: Any, feedback: Feedback) -> tuple[Tree, Any]:
        """Plays one round. Returns the increment w_{t+1} - w_t, and the new state."""
        if self.needs_hints and feedback.next_hint is None:
            raise ValueError(
                f"`{self.name}` needs hints. Wrap it in `leash(...)` or `remove_hints(...)`, or "
                "pass `next_hint=`, a bound on the next gradient, to `update`."
            )
        if not feedback._blocks.same_as(self.blocks):
            feedback = feedback.but(grads=feedback.grads, _blocks=self.blocks)
        return self._step(state, feedback)
