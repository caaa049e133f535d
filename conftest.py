"""Set-up shared by the tests and the doctests."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_leashed as ol

jax.config.update("jax_num_cpu_devices", 8)
# Tracing makes many small objects, and each collection walks all of JAX's caches.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption("--opt-level", choices="01", help="less optimised machine code, made sooner")


def pytest_configure(config):
    """The tests' time goes on compiling, and between tiny kernels. XLA's graph passes all run."""
    if not (level := config.getoption("--opt-level")):
        return
    flags = [
        f"--xla_backend_optimization_level={level}",
        "--xla_llvm_disable_expensive_passes=true",
        # A loop that touches fewer bytes than this becomes one kernel.
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000",
    ]
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])
    # With a core each, workers hand no kernel from one thread to another.
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


def pytest_report_header():
    if jax.default_backend() == "gpu":
        return f"Device: {jax.devices()[0].device_kind}."
    return "No GPU found: the tests run on CPU, and say nothing of a GPU."


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("markexpr") == "gpu":
        terminalreporter.write_line(pytest_report_header(), bold=True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory mappings, and XLA crashes at Linux's default limit of 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, optax=optax, ol=ol)


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)
