"""Where benchmarks put the tables and plots that the docs include."""

import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt

RESULTS = Path(__file__).parent / "results"
PLOTS = Path(__file__).parents[1] / "docs" / "plots"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(name: str, text: str, folder: Path = RESULTS) -> None:
    print(text, flush=True)
    (folder / f"{name}.md").write_text(text)


def save_plot(figure: plt.Figure, name: str, folder: Path = PLOTS) -> None:
    folder.mkdir(exist_ok=True, parents=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    plt.close(figure)


def software() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "flax"))
    return f"{packages}, Python {platform.python_version()}, {platform.machine()}"
