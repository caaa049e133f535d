"""Optax's own tests for contributed optimizers, run on ours. CONTRIBUTING.md has the gaps."""

import contextlib
import functools
import inspect

import optax
import pytest
from optax.contrib import _common_test as common

import optax_leashed as ol

FACTORIES = {
    "leashed": ol.leashed,
    "leashed_adam": ol.leashed_adam,
    "leashed_cocob": ol.leashed_cocob,
    "leashed_soap": ol.leashed_soap,
    "tune_scale": functools.partial(ol.tune_scale, optax.adam(1.0)),
}
TARGETS = ("parabola", "rosenbrock", "matrix_parabola", "mixed_tensor_target")
CASES = [
    ("test_optimizers_accept_extra_args", {"wrap": False}),
    ("test_optimizers_can_be_wrapped_in_inject_hyperparams", {}),
    *[("test_optimizers", {"target": target, "dtype": "float32"}) for target in TARGETS],
    *[("test_preserve_dtype", {"dtype": dtype}) for dtype in ("bfloat16", "float32")],
    *[("test_gradient_accumulation", {"dtype": dtype}) for dtype in ("bfloat16", "float32")],
    *[
        ("test_state_shape_dtype_shard_stability", {"dtype": getattr(common.jnp, dtype)})
        for dtype in ("bfloat16", "float32", "float64")
    ],
]


def body(test):
    """Absl expands each test into numbered copies, which wrap the function itself."""
    return inspect.unwrap(getattr(common.ContribTest, f"{test}0"))


@pytest.mark.slow
@pytest.mark.parametrize(("test", "arguments"), CASES)
@pytest.mark.parametrize("name", FACTORIES)
def test_optax_contract(name, test, arguments, monkeypatch, request):
    if (name, arguments.get("target")) == ("leashed", "rosenbrock"):
        reason = "Rosenbrock is not convex, and the last iterate ends short of its minimum."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    if "target" in arguments:
        arguments = arguments | {"target": getattr(common, f"_setup_{arguments['target']}")}
    monkeypatch.setattr(optax.contrib, name, FACTORIES[name], raising=False)
    case = common.ContribTest()
    case.subTest = lambda message: contextlib.nullcontext()  # so that a failure is raised
    body(test)(case, name, {}, wrapper_name=None, wrapper_kwargs=None, **arguments)
