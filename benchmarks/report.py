"""Where benchmarks put their tables and plots."""

import functools
import platform
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `make bench-gpu` does without matplotlib
    from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(name: str, text: str, folder: Path = RESULTS) -> None:
    """Prints `text`, and writes it wherever a page has `<!-- name -->`, up to `<!-- end -->`."""
    print(text, flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*folder.glob("*.md"), *folder.parents[1].glob("README.md")]:
        page.write_text(
            block.sub(lambda match: f"{match[1]}\n{text}\n{match[2]}", page.read_text())
        )


def save_plot(figure: "Figure", name: str, folder: Path = RESULTS) -> None:
    (folder / "plots").mkdir(exist_ok=True, parents=True)
    figure.savefig(folder / "plots" / f"{name}.png", dpi=90)


@functools.cache
def last_commit(*paths: str) -> str | None:
    """Of these paths, and whether they have been edited since. None outside a git checkout."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", RESULTS.parents[1], *arguments, "--", *paths]
        return subprocess.run(command, capture_output=True, text=True).stdout.strip()

    if shutil.which("git") and (commit := git("log", "-1", "--format=%h")):
        return commit + ".edited" * bool(git("status", "--porcelain"))
    return None


@functools.cache
def made_by(is_ours: bool) -> str:
    """The code that makes a run. Ours is named by the package's last commit."""
    code = f"optax {version('optax')}"
    if is_ours:
        code = version("optax-leashed")
        if commit := last_commit("optax_leashed"):
            code += f"+{commit}"
    return f"{code} on jax {version('jax')}"


def software() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "flax"))
    return f"{packages}, Python {platform.python_version()}, {platform.machine()}"
