"""How a tracked state remembers its optimizer's bound, since `certificate` is given only that.

The hyperparameters are arrays in the state. The theorems are no data, and no checkpoint could hold
them, so they belong to the state's tree structure: they ride on the keys of those arrays.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from optax_leashed._numerics.blocks import Blocks, Granularity
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, leaf_sizes
from optax_leashed._protocol import Bound, Facts, Part, as_part
from optax_leashed._protocol.bounds import UNKNOWN_FIRST_HINT, UNKNOWN_REACH

Terms = dict[str, jax.Array]


def own_proof(tx: Any) -> Any:
    """That of an optimizer which is no stack of parts, or `None`."""
    proof = getattr(tx, "proof", None)
    if proof is not None and proof.gap():
        raise ValueError(f"No regret bound is known for `{tx.described[0]}`: {proof.gap()}.")
    return proof


def proven_part(tx: Any) -> tuple[Part, Bound]:
    part = as_part(tx) if hasattr(tx, "described") else getattr(tx, "part", None)
    if not isinstance(part, Part):
        raise ValueError(
            "No regret bound is known for a transformation from outside optax_leashed. For a "
            "chain, pass its last stage alone: `optax.chain(..., track_regret(leashed()))`."
        )
    if isinstance(part._bound, str):
        raise ValueError(f"No regret bound is known for `{part.name}`: {part._bound}.")
    return part, part._bound


def _constants(bound: Bound) -> dict[str, ArrayLike]:
    """The hyperparameters, named as their theorems' arguments. A second `k` is `k_2`."""
    constants, seen = {}, collections.Counter[str]()
    for path, value in jax.tree.leaves_with_path(bound):
        name = path[-1].key if isinstance(path[-1], jax.tree_util.DictKey) else "constant"
        seen[name] += 1
        constants[f"{name}_{seen[name]}" if seen[name] > 1 else str(name)] = value
    return constants


class Recipe(NamedTuple):
    """All that `certificate` needs to know of an optimizer, but for its hyperparameters."""

    theorems: Any  # the tree structure of its `Bound`
    names: tuple[str, ...]  # of that tree's leaves
    granularity: Granularity
    norm_name: str | None  # of the leaf that holds p, in an l_p norm
    needs_hints: bool
    truncates: bool

    @classmethod
    def of(cls, part: Part, bound: Bound) -> "Recipe":
        constants, blocks = _constants(bound), part.blocks
        # A theorem of the user's may have a `norm` too, which means something else.
        norms = (name for name in constants if name.startswith("norm"))
        norm = next(
            (n for n in norms if blocks.same_as(Blocks(blocks.granularity, constants[n]))), None
        )
        tree = jax.tree.structure(bound), tuple(constants)
        return cls(*tree, blocks.granularity, norm, part.needs_hints, "truncates" in part.traits)

    def bound(self, terms: Terms) -> Bound:
        return jax.tree.unflatten(self.theorems, [terms[name] for name in self.names])

    def blocks(self, terms: Terms) -> Blocks:
        return Blocks(self.granularity, None if self.norm_name is None else terms[self.norm_name])

    def placed(self, facts: Facts, is_alone: bool = True) -> Facts:
        """Hands a ledger's first hint and reach to the parts at which they were measured."""
        facts = facts.but(exact={"first_hint": is_alone, **facts.exact})
        if not self.truncates:
            return facts
        seen = {"first_hint": facts.first_hint, "reach": facts.reach, "is_alone": is_alone}
        first = facts.first_hint if self.needs_hints else UNKNOWN_FIRST_HINT
        return facts.but(first_hint=first, reach=UNKNOWN_REACH, measured=seen)

    def trial(self, bound: Bound, params: Tree = 0) -> jax.Array:
        """`bound`, on a run that is made up."""
        steps, hint, first, norms, squares, reach, r = jnp.array([99, 3, 2, 40, 30, 5, 0.7])
        sizes: Any = {"hint": hint, "first_hint": first, "norms": norms, "squares": squares}
        facts = Facts(steps=steps, reach=reach, leaf_sizes=leaf_sizes(params), **sizes)
        return bound(self.placed(facts), r, unbroken=True)

    def is_outdated(self, terms: Terms, bound: Bound) -> jax.Array:
        """Whether the hyperparameters in `bound` differ from those that the run began with."""
        pairs = ((jnp.asarray(terms[n]), v) for n, v in _constants(bound).items() if n in terms)
        changes = [jnp.any(old != like(new, old)) for old, new in pairs]
        if self.theorems != jax.tree.structure(bound):
            # A function made anew may hold hyperparameters of its own, which only its value shows.
            then, now = self.trial(self.bound(terms)), self.trial(bound)
            changes.append(~jnp.isclose(then, now, rtol=1e-5, atol=0))
        return jnp.any(jnp.array(changes))


class _Key(str):
    """Checkpoints see a plain string. JAX sees the recipe too, so no cache mixes two stacks up."""

    recipe: Recipe
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return (
            super().__eq__(other) is True and getattr(other, "recipe", self.recipe) == self.recipe
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


def stored_terms(part: Part, bound: Bound, dtype: Any) -> Terms:
    # Nothing reads these four, but they are part of the released layout.
    marks = "truncates", "constrained", "centred", "average_power"
    terms = {name: part.traits[name] for name in marks if name in part.traits} | _constants(bound)
    # With no hyperparameter at all, the recipe still needs a key.
    arrays: Any = {name: jnp.array(value, dtype) for name, value in terms.items()} or {"none": None}
    keys, recipe = list(map(_Key, arrays)), Recipe.of(part, bound)
    for key in keys:
        key.recipe = recipe
    return {key: arrays[key] for key in keys}


def recipe_of(terms: Terms) -> Recipe | None:
    return next((key.recipe for key in terms if isinstance(key, _Key)), None)
