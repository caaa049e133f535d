"""Finds this package's states inside whatever Optax and Flax wrapped around them."""

from types import UnionType
from typing import Any, TypeVar

import jax

from optax_leashed._numerics.trees import Tree, widen
from optax_leashed._part import LearnerState

State = TypeVar("State")
OPTIMIZERS = "optax_leashed optimizers"


def is_variable(node: Any) -> bool:
    # A Flax NNX variable, known by its methods since Flax is no dependency.
    return hasattr(node, "get_metadata") and hasattr(node, "replace")


def unwrapped(tree: Tree) -> Tree:
    """Replaces NNX variables with the arrays that they hold."""

    def unwrap(node: Any) -> Any:
        return next(iter(jax.tree.leaves(node)), None) if is_variable(node) else node

    return jax.tree.map(unwrap, tree, is_leaf=is_variable)


def leaves_at(model: Tree, tree: Tree, name: str) -> Tree:
    """The leaves of `tree`, widened, at the paths that `model` has: a mask may hide the rest."""
    leaves = dict(jax.tree.leaves_with_path(unwrapped(tree)))

    def pick(path: Any, wanted: jax.Array) -> jax.Array:
        leaf = widen(leaves.get(path))
        if leaf is None or leaf.shape != wanted.shape:
            raise ValueError(
                f"The state expects `{name}{jax.tree_util.keystr(path)}` with shape "
                f"{wanted.shape}. Pass a tree like the one that the optimizer was given."
            )
        return leaf

    return jax.tree.map_with_path(pick, model)


def find_all(tree: Tree, kind: type[State] | UnionType) -> list[State]:
    """The outermost nodes of this type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def children(node: Tree) -> list[Tree]:
    top = iter([False])
    return jax.tree.leaves(node, is_leaf=lambda _: next(top, True))


def nested_states(tree: Tree, kind: type[State] | UnionType) -> list[State]:
    """Every node of this type, however deep, but for those inside a foreign optimizer."""
    found = [node for node in find_all(tree, kind | LearnerState) if isinstance(node, kind)]
    return [each for node in found for each in (node, *nested_states(children(node), kind))]


def report(tree: Tree) -> dict[str, jax.Array]:
    """What the states in `tree` say of themselves. An outer one overrules, as does an earlier."""

    def speaks(node: Any) -> bool:
        return isinstance(node, LearnerState) or callable(getattr(type(node), "diagnostics", None))

    found: dict[str, jax.Array] = {}
    optimizers: list[dict[str, jax.Array]] = []
    for state in filter(speaks, jax.tree.leaves(tree, is_leaf=speaks)):
        said = report(children(state))
        if isinstance(state, LearnerState):
            only([said, *(other for other in optimizers if other.keys() & said)], OPTIMIZERS)
            optimizers.append(said)
        else:
            said |= state.diagnostics()
        found = said | found
    return found


def learner_states(state: Tree) -> list[LearnerState]:
    found = find_all(state, LearnerState)
    if not found:
        raise ValueError(
            f"Found no optax_leashed state in this {type(state).__name__}. Pass the optimizer's "
            "state; if it comes from a checkpoint, pass it through `upgrade` first."
        )
    return unwrapped(found)


def only(found: list[State], what: str) -> State:
    if len(found) > 1:
        raise ValueError(
            f"Found {len(found)} {what} in this state. Pass the piece that holds the one you "
            "want: `state[i]` for a chain, `state.inner_states[label]` for a partition."
        )
    return found[0]
