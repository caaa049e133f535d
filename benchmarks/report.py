"""Where benchmarks put the tables and plots that the docs include."""

import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(name: str, text: str, docs: Path = DOCS) -> None:
    """Prints `text`, and writes it between `<!-- name -->` and `<!-- end -->` in the docs."""
    print(text, flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*docs.glob("*.md"), *docs.parent.glob("README.md")]:
        page.write_text(
            block.sub(lambda match: f"{match[1]}\n{text}\n{match[2]}", page.read_text())
        )


def save_plot(figure: plt.Figure, name: str, docs: Path = DOCS) -> None:
    (docs / "plots").mkdir(exist_ok=True, parents=True)
    figure.savefig(docs / "plots" / f"{name}.png", dpi=90)
    plt.close(figure)


def software() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "flax"))
    return f"{packages}, Python {platform.python_version()}, {platform.machine()}"
