"""Unpacks Debian's data packages into `FOLDER` on first use, which needs no root."""

import fcntl
import subprocess
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parents[3] / ".data"


class UnavailableError(RuntimeError):
    """Data or a checkpoint could not be fetched."""


def unpacked(path: str, *packages: str) -> Path:
    """`path` within `FOLDER`, from `packages` if it is not there yet."""
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # workers ask for the same data at the same time
        if not (FOLDER / path).exists():
            _unpack(path, packages)
    return FOLDER / path


def _unpack(path: str, packages: tuple[str, ...]) -> None:
    with tempfile.TemporaryDirectory() as work:
        # Private package lists, so that the machine's own may be stale or missing.
        Path(work, "lists/partial").mkdir(parents=True)
        apt = ["apt-get", "-qq", "-o", f"Dir::State::Lists={work}/lists"]
        apt += ["-o", f"Dir::Cache={work}"]
        try:
            subprocess.run([*apt, "update"], check=True)
            subprocess.run([*apt, "download", *packages], cwd=work, check=True)
        except (OSError, subprocess.CalledProcessError):
            raise UnavailableError(
                f"{FOLDER / path} is missing, and apt-get could not fetch it. Check the network, "
                f"or unpack these Debian packages into {FOLDER}: {', '.join(packages)}."
            ) from None
        for package in Path(work).glob("*.deb"):
            subprocess.run(["dpkg-deb", "-x", package, FOLDER], check=True)
