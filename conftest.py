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
    parser.addoption("--quick-compile", action="store_true", help="unoptimised machine code")


def pytest_configure(config):
    """The tests spend their time compiling. XLA's graph passes still all run."""
    if config.getoption("--quick-compile"):
        flags = " --xla_backend_optimization_level=0"
        if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
            flags += " --xla_cpu_use_fusion_emitters=false"
            flags += " --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags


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
