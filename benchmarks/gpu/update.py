"""Part 1: the update alone, beside AdamW's, and beside just moving its bytes."""

from collections.abc import Iterable

import jax.numpy as jnp
import optax

from benchmarks import speed
from benchmarks.gpu.rows import Rows
from benchmarks.speed_cases import SEEDS, SMALL_NETWORK, Case, Problem, gpt2_shapes, update_only

# The slowest to compile come last, so that they cannot keep the others from being saved.
OPTIMIZERS = {"AdamW": optax.adamw(1e-3)} | {
    name: (speed.OPTIMIZERS | speed.WITH_MATRICES)[name]
    for name in ("leashed_adam", "Prodigy", "Muon", "leashed", "leashed_cocob", "leashed_soap")
}
FULL = {
    SEEDS: update_only(SMALL_NETWORK, seeds=1024, rounds=9),
    "GPT-2's tree: 148 leaves, 124 million params": update_only(
        gpt2_shapes(768, 12, 50_257, 1024), rounds=9
    ),
}
TOY = {
    "4 seeds of a toy layer": update_only([(8, 4), (4,)], seeds=4, rounds=2),
    "A toy GPT-2's tree, with no blocks": update_only(gpt2_shapes(8, 0, 32, 8), rounds=2),
}
_BURST = 20  # steps; they hold two renewals of SOAP's bases


def _mover(like: speed.Runner) -> speed.Runner:
    """It reads and writes as many bytes of params and state, and reads the gradient's, in bulk."""
    size = like.facts["param_bytes"] // 4
    tx = optax.GradientTransformation(
        lambda _: jnp.zeros(round(like.facts["state"] * size)),
        lambda grads, state, _: (grads, state + 1),
    )
    case = Case(lambda: Problem(jnp.zeros(size), [jnp.ones(size)] * 2, lambda _, given: given))
    return speed.Runner(tx, case, case.problem())


def measure(rows: Rows, title: str, case: Case, names: Iterable[str]) -> None:
    missing = [name for name in names if not rows.find({"case": title, "optimizer": name})]
    if not missing:
        return
    problem = case.problem()
    speed.Runner(optax.sgd(1.0), case, problem)  # or AdamW would pay for the compiler's start-up
    adamw = speed.Runner(OPTIMIZERS["AdamW"], case, problem)
    for name in missing:
        runner = adamw if name == "AdamW" else speed.Runner(OPTIMIZERS[name], case, problem)
        runners = {"AdamW": adamw, name: runner, "bytes": _mover(runner)}
        facts = speed.in_turns(runners, case.rounds, _BURST, is_queued=True)
        rows.add({"case": title, "optimizer": name, **facts[name], "bytes": facts["bytes"]["step"]})
        print(f"{title} | {name} | {facts[name]['ratio']:.2f} of AdamW's time", flush=True)
        del runner, runners  # the next needs their memory
