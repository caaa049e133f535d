"""Parts 2 and 3: a GPT with bfloat16 products, in one pass over Python's sources."""

import functools
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import contrib

import optax_leashed as ol
from benchmarks import large
from benchmarks.gpu.rows import Row, Rows, is_ours
from benchmarks.gpu.training import Trainer
from benchmarks.quality import peers
from benchmarks.quality.data.sources import BYTES, python_sources
from benchmarks.quality.entries import ours
from benchmarks.quality.models.sequences import GPT
from benchmarks.quality.results import Setting
from benchmarks.quality.search import choose, climb
from benchmarks.quality.suite import Entry
from benchmarks.quality.task import Task


class Size(NamedTuple):
    width: int
    layers: int = 8
    context: int = 256
    batch: int = 64
    steps: int = 1_280
    held: int = 32  # batches for validation, and as many for the test

    def task(self) -> Task:
        model = GPT(BYTES, self.width, self.layers, max(self.width // 64, 2), jnp.bfloat16)
        windows = self.context, self.steps * self.batch, self.held * self.batch
        load = functools.partial(python_sources, *windows)
        return large.larger_task(
            model, load, self.steps, self.batch, curve_points=10, first_rate=3.16e-3
        )

    def title(self) -> str:
        tokens = jnp.zeros((1, self.context), int)
        shapes = jax.eval_shape(self.task().model.init, jax.random.key(0), tokens)
        params = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        return f"{params:,} params, {self.steps:,} steps of {self.batch} x {self.context} tokens"


FULL = Size(512), Size(1024)
TOY = Size(32, 1, 16, 16, 500, 16), Size(48, 1, 16, 16, 500, 16)


def _muon(rate: Any, decay: float) -> optax.GradientTransformation:
    """Adam takes the embeddings, as Muon's authors advise. Steps of one size let one rate serve."""

    def axes(path: Any, leaf: jax.Array) -> contrib.MuonDimensionNumbers | None:
        return contrib.MuonDimensionNumbers() if path[-1].key == "kernel" else None

    return contrib.muon(
        rate,
        weight_decay=decay,
        adam_b2=0.99,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=functools.partial(jax.tree.map_with_path, axes),
    )


YARDSTICK = "AdamW"
ENTRIES = {
    YARDSTICK: Entry(large.ADAMW, rate=None),
    "leashed_adam": ours(ol.leashed_adam),
    "Muon": Entry(peers.forms(_muon, averaged=False), rate=None),
    "Prodigy": Entry({f: peers.PRODIGY[f] for f in (peers.COSINE, peers.WARMED_UP, "average 8")}),
    "leashed_cocob": ours(ol.leashed_cocob),
    "leashed_soap": ours(ol.leashed_soap),
}


def best_rows(rows: Iterable[Row]) -> dict[str, Row]:
    """Each optimizer's row of least validation loss, the best optimizer's first."""
    best: dict[str, Row] = {}
    for row in sorted(rows, key=lambda row: row["validation"]):
        best.setdefault(row["optimizer"], row)
    return best


def best_few(best: dict[str, Row]) -> list[str]:
    """The yardstick, the best two of ours, and the best other peer."""
    others = [name for name in best if name != YARDSTICK and not is_ours(name)]
    return [YARDSTICK, *[name for name in best if is_ours(name)][:2], *others[:1]]


def measure(rows: Rows, size: Size, names: Iterable[str], smaller: dict[str, Row]) -> None:
    """An optimizer with a row in `smaller` keeps that form, and its search starts at that rate."""
    task, title = size.task(), size.title()
    trainer = functools.cache(lambda: Trainer(task))
    text = f"{zlib.crc32(b''.join(inputs.tobytes() for inputs, _ in task.load())):08x}"

    def loss(setting: Setting, seeds: int = 1) -> float:
        _, name, form, rate, _ = setting
        key = {"case": title, "text": text, "optimizer": name, "form": form, "rate": rate}
        if not (row := rows.find(key)):
            row = rows.add(key | trainer().run(ENTRIES[name].forms[form], rate))
            print(f"{title} | {name} | {form} | {rate:g} | {row['validation']:.4f}", flush=True)
        return row["validation"]

    for name in names:
        entry = ENTRIES[name]
        if name not in smaller:
            forms = [Setting(title, name, f, entry.rate or task.first_rate) for f in entry.forms]
            choose(forms, entry.rate is None, 1, loss)
        else:
            first = Setting(title, name, smaller[name]["form"], smaller[name]["rate"])
            loss(climb(first, 1, loss) if entry.rate is None else first)
