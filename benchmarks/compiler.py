"""Times the step without each piece that is there only for XLA."""

import contextlib
import statistics
import sys
from collections.abc import Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import optax

from benchmarks.report import publish, table
from benchmarks.speed import OPTIMIZERS, Runner, in_fresh_process
from benchmarks.speed_cases import CASES, LARGE, MANY, TINY, Case, update_only
from optax_leashed._numerics import compiler


def _plain_shrunk_sum(point, move, stretch, scale):
    new = compiler.in_place(scale(1 / stretch, optax.tree.add(point, move)), point)
    return optax.tree.sub(new, point), new


# piece: (the plain code, the optimizer and the case in which it matters)
PLAIN = {
    "in_place": (lambda new, old: new, "leashed_adam", LARGE),
    "or_zeros": (lambda increment: increment, "leashed_adam", LARGE),
    "settled": (lambda scalars: scalars, "leashed_adam", MANY),
    "after": (lambda value, read: value, "leashed_cocob", LARGE),
    "unshared": (lambda tree, users: (tree,) * users, "leashed_cocob", LARGE),
    "written_out": (lambda value, above_one: value, "leashed_cocob", LARGE),
    "entries": (jnp.unstack, "leashed, leaf", MANY),
    "shrunk_sum": (_plain_shrunk_sum, "leashed", LARGE),
    "power": (jnp.power, "leashed, coordinate", LARGE),
    "bundled": (lambda *trees: trees, "leashed", TINY),
    "weighted_sum": (lambda terms, weights: jnp.sum(terms * weights), "leashed_adam", MANY),
}


@contextlib.contextmanager
def without(piece: str) -> Iterator[None]:
    """The adapter keeps its own use of a piece, which is what skips a step."""
    tuned = getattr(compiler, piece)
    with contextlib.ExitStack() as patches:
        patches.callback(jax.clear_caches)  # some parts are jitted leaf by leaf
        for name, module in list(sys.modules.items()):
            is_spared = name.endswith((".adapter", ".compiler"))
            is_ours = name.startswith("optax_leashed.") and not is_spared
            if is_ours and getattr(module, piece, None) is tuned:
                patches.enter_context(mock.patch.object(module, piece, PLAIN[piece][0]))
        yield


def compare(piece: str, case: Case, rounds: int = 45, compiles: int = 7) -> list[str]:
    tx, problem = OPTIMIZERS[PLAIN[piece][1]], case.problem()
    small = update_only([(2,)])
    Runner(tx, small, small.problem())  # the compiler's own start-up
    compile_ratios = []
    for _ in range(compiles):
        jax.clear_caches()
        tuned = Runner(tx, case, problem)
        with without(piece):
            jax.clear_caches()
            plain = Runner(tx, case, problem)
        compile_ratios.append(plain.facts["compile"] / tuned.facts["compile"])
    step = statistics.median(plain.time_burst() / tuned.time_burst() for _ in range(rounds))
    compiling = statistics.median(compile_ratios)
    temporary = plain.facts["temporary"] - tuned.facts["temporary"]
    return [f"{step:.2f}", f"{compiling:.2f}", f"{temporary:+.1f}"]


def main() -> None:
    header = ["without", "optimizer", "case", "step, x", "compile, x", "temporaries, in params"]
    rows = [
        [f"`{piece}`", name, case, *in_fresh_process(compare, piece, CASES[case])]
        for piece, (_, name, case) in PLAIN.items()
    ]
    publish("compiler", table(header, rows))


if __name__ == "__main__":
    main()
