"""Finds states by what they offer, inside whatever Optax and Flax wrapped around them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from optax_leashed._numerics.trees import Tree, is_inexact, widen
from optax_leashed._protocol.adapter import LearnerState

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


def find_all(tree: Tree, kind: type[State]) -> list[State]:
    """The outermost nodes of this type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _below_top() -> Callable[[Any], bool]:
    top = iter([False])
    return lambda _: next(top, True)


def children(node: Tree) -> list[Tree]:
    return jax.tree.leaves(node, is_leaf=_below_top())


def offers(node: Any, method: str) -> bool:
    return callable(getattr(type(node), method, None))


def outermost(tree: Tree, method: str) -> list[Any]:
    """The outermost states that have this method, or that belong to another optimizer."""

    def stops(node: Any) -> bool:
        return isinstance(node, LearnerState) or offers(node, method)

    return list(filter(stops, jax.tree.leaves(tree, is_leaf=stops)))


def offering(tree: Tree, method: str) -> list[Any]:
    """Every state of one stack that has this method, however deep."""
    found = [node for node in outermost(tree, method) if offers(node, method)]
    return [each for node in found for each in (node, *offering(children(node), method))]


def figures(tree: Tree) -> dict[str, Tree]:
    """What the states of one stack give as `figures()`. Nothing, if two use the same name."""
    pairs = [pair for state in offering(tree, "figures") for pair in state.figures().items()]
    return dict(pairs) if len(dict(pairs)) == len(pairs) else {}


def check_rescalable(state: Tree) -> None:
    """A float may be a sum of gradients, so only the state that holds it can say what it is."""
    if any(map(is_inexact, jax.tree.leaves(state, lambda node: offers(node, "rescaled")))):
        raise ValueError(
            f"`memory` cannot fade a {type(state).__name__}. The learner must be scale-free, and "
            "its state needs a method `rescaled(factor)`, which gives that state as if every "
            "gradient so far had been multiplied by the factor."
        )


def rescaled(tree: Tree, factor: jax.Array) -> Tree:
    """The state of a scale-free stack, had all of its gradients been `factor` times as large."""

    def is_state(node: Any) -> bool:
        return offers(node, "rescaled") or offers(node, "point")

    def whole(node: Any) -> Any:
        if not is_state(node):
            return node
        if offers(node, "rescaled"):
            node = node.rescaled(factor)
        else:
            check_rescalable(node)
        return jax.tree.map(lambda child: rescaled(child, factor), node, is_leaf=_below_top())

    return jax.tree.map(whole, tree, is_leaf=is_state)


def report(tree: Tree) -> dict[str, jax.Array]:
    """What the states in `tree` say of themselves. An outer one overrules, as does an earlier."""
    found: dict[str, jax.Array] = {}
    optimizers: list[dict[str, jax.Array]] = []
    for state in outermost(tree, "diagnostics"):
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
    return found


def only(found: list[State], what: str) -> State:
    if len(found) > 1:
        raise ValueError(
            f"Found {len(found)} {what} in this state. Pass the piece that holds the one you "
            "want: `state[i]` for a chain, `state.inner_states[label]` for a partition."
        )
    return found[0]
