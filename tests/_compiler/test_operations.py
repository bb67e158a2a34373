"""Each operation and primitive in the compiler's tables, by each back end, against XLA."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from backends import (
    BACKENDS,
    PROCESSORS,
    assert_same_outputs,
    by_xla,
    in_lanes,
    in_loops,
    in_threads,
    interpreted,
    jaxpr_of,
    target_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from flowopt._compiler import host_target
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.operations import OPERATIONS
from flowopt._compiler.schedule import walk

pytestmark = pytest.mark.usefixtures("on_cpu")
AWKWARD = [0, -0.0, 1, -1, 0.5, -0.3, 2.5, 3.5, -7.25, np.inf, -np.inf, np.nan]
TOLERANCES = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])


def assert_all_as_xla(function, *arrays, rtol=1e-12, backends=BACKENDS):
    expected = by_xla(function, *arrays)
    for name in backends:
        try:
            assert_same_outputs(BACKENDS[name](function, *arrays), expected, rtol)
        except AssertionError as error:
            error.add_note(f"The back end was: {name}.")
            raise


def pairs(values, dtype):
    return [np.ravel(grid).astype(dtype) for grid in np.meshgrid(values, values)]


def on_floats(a, b):
    unary = """abs neg sign floor ceil sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh
        cosh tanh asin acos atan asinh acosh atanh logistic erf erfc square is_finite round"""
    binary = "add sub mul div rem max min pow atan2 nextafter eq ne lt le gt ge"
    return (
        [getattr(lax, name)(a) for name in unary.split()],
        [getattr(lax, name)(a, b) for name in binary.split()],
        [a**k for k in (-3, 0, 2, 5, 1.0, 1.5)],
        jnp.round(a),
        lax.lgamma(jnp.abs(a) + 3),
        lax.clamp(-jnp.ones_like(a), a, jnp.abs(b)),
        [a.astype(kind) for kind in (bool, np.int32, np.uint8, np.float32, np.float64)],
        lax.bitcast_convert_type(jnp.where(a == a, a, 0), f"int{8 * a.itemsize}"),
        jnp.argmax(jnp.array([a, b, 1])),
        jnp.argmin(jnp.array([0, a, b])),
    )


def on_integers(a, b):
    names = "add sub mul div rem max min eq lt ge bitwise_and bitwise_or bitwise_xor"
    found = [getattr(lax, name)(a, b) for name in names.split()]
    casts = [a.astype(kind) for kind in (bool, np.int16, np.uint64, np.float64)]
    return found, casts, a // b, a % b, a // 3, ~a, -a, jnp.abs(a), jnp.sign(a), a**2


@TOLERANCES
def test_operations_on_floats_agree_with_xla(dtype, rtol):
    assert_all_as_xla(on_floats, *pairs(AWKWARD, dtype), rtol=rtol)


@TOLERANCES
def test_every_width_and_every_library_of_this_machine_agrees_with_the_interpreter(dtype, rtol):
    arrays, targets = pairs(AWKWARD, dtype), [target_of(*form) for form in PROCESSORS]
    if "+sse2" in host_target().features.split(","):
        # The first x86-64 processors round by calling C, and the second has no vector library.
        targets += [
            dataclasses.replace(targets[0], cpu="x86-64", features=f) for f in ("+sse2", "")
        ]
    expected = interpreted(on_floats, *arrays)
    for target in targets:
        assert_same_outputs(in_lanes(on_floats, *arrays, target=target), expected, rtol)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32])
def test_operations_on_integers_agree_with_xla_and_never_trap(dtype):
    limits = np.iinfo(dtype)
    assert_all_as_xla(on_integers, *pairs([0, 1, -1, 7, -5, limits.min, limits.max], dtype))


def test_those_two_functions_use_every_operation_in_the_table():
    used = {
        getattr(step, "op", None)
        for function, dtype in ((on_floats, float), (on_integers, int))
        for step in walk(scalar_program(jaxpr_of(function, *pairs([1], dtype)), 10**4).parts)
    }
    # JAX has a primitive for this one only from version 0.12.
    assert used | {"log2"} >= set(OPERATIONS)


def test_the_sign_of_a_zero_survives_a_maximum_and_a_minimum():
    """The right values are IEEE's, which puts -0 below +0."""

    def function(x, y):
        found = (
            jnp.maximum(0.0, -x),
            jnp.maximum(-0.0, x),
            jnp.maximum(x, y),
            jnp.maximum(-y, abs(x)),
        )
        found += (
            jnp.minimum(0.0, x),
            jnp.minimum(-0.0, x),
            jnp.minimum(x, y),
            jnp.maximum(-0.0, 0.0),
        )
        return [1 / value for value in found]

    x, y = pairs([0.0, -0.0], float)
    both, either = np.signbit(x) & np.signbit(y), np.signbit(x) | np.signbit(y)
    negative = [False, np.signbit(x), both, False, np.signbit(x), True, either, False]
    expected = [np.where(np.broadcast_to(sign, 4), -np.inf, np.inf) for sign in negative]
    for name in ("interpreter", "lanes", "one lane", "loops"):
        assert_same_outputs(BACKENDS[name](function, x, y), expected)


def test_a_maximum_passes_on_nan_whatever_is_known_of_its_operands():
    def function(a, b):
        others = 0.0, -0.0, 1.0, np.nan, np.inf, jnp.abs(b), b * b + a
        return [extreme(a, other) for extreme in (jnp.maximum, jnp.minimum) for other in others]

    assert_all_as_xla(function, *pairs(AWKWARD, float), backends=["lanes", "loops"])


def test_a_square_root_written_as_a_power_has_the_powers_corners():
    x = np.array([-np.inf, -0.0, 4, -1, np.inf])
    for run in BACKENDS.values():
        found = run(lambda x: [x**0.5, 1 / x**0.5], x)
        assert_same_outputs(
            found, np.array([[np.inf, 0, 2, np.nan, np.inf], [0, np.inf, 0.5, np.nan, 0]])
        )


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint8])
def test_a_constant_saturates_when_it_is_cast_to_an_integer(dtype):
    extremes, limits = np.array([np.inf, -np.inf, np.nan, 1e30, -1e30, 2.9] * 2), np.iinfo(dtype)

    def function(k):
        return [k + lax.convert_element_type(jnp.asarray(extremes) + 0, dtype)]

    expected = np.array([[limits.max, limits.min, 0, limits.max, limits.min, 2] * 2], dtype)
    for run in BACKENDS.values():
        assert_same_outputs(run(function, np.zeros(1, dtype)), [expected])


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32])
@pytest.mark.parametrize("length", [3, 200])
def test_an_index_at_the_limit_of_its_type_is_clipped(dtype, length):
    def function(table, k):
        window = lax.dynamic_slice(table, (k,), (2,), allow_negative_indices=False)
        return [jnp.take(table, k[None], mode="clip")[0], window[1]]

    limits, table = np.iinfo(dtype), np.arange(float(length))
    places = np.array([limits.min, 0, 1, limits.max - 1, limits.max], dtype)
    expected = [np.clip(1.0 * places, 0, length - 1), np.clip(1.0 * places, 0, length - 2) + 1]
    for run in (interpreted, in_lanes, in_loops):
        assert_same_outputs(run(function, np.tile(table, (5, 1)), places), expected)


@pytest.mark.filterwarnings("error")
def test_threads_index_without_64_bits():
    def function(table, k):
        return table.at[k].add(1)[k[::-1]]

    with jax.enable_x64(False):
        arrays = np.eye(3, dtype="f4"), np.array([[0, 0], [1, 2], [-1, 7]], "i4")
        assert_same_outputs(in_threads(function, *arrays), by_xla(function, *arrays))


@pytest.mark.parametrize("length", [4, 13])
def test_every_way_to_combine_entries_works_in_lanes_and_in_loops(length):
    fixed = np.arange(length) * 5 % (length - 1)

    def function(a, places):
        ways = "add", "subtract", "multiply", "max", "min"
        scatters = [getattr(a.at[at], way)(a[::-1]) for way in ways for at in (fixed, places)]
        sums = [f(a) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.cumsum, jnp.cumprod)]
        return (
            scatters,
            sums,
            lax.cummax(a),
            lax.cummin(a, reverse=True),
            (a > 0).all(),
            (a > 1).any(),
        )

    rng = np.random.default_rng(length)
    arrays = rng.normal(size=(5, length)), rng.integers(length, size=(5, length))
    assert_all_as_xla(function, *arrays, backends=["interpreter", "lanes", "loops"])


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_operations_on_arrays_agree_with_xla(seed):
    rng = np.random.default_rng(seed)
    sparse, fixed = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.5), rng.integers(-6, 6, 5)

    def function(a, v, i, many):
        definite = a.T @ a + v[0] * jnp.eye(3)
        triangles = [
            lax.linalg.triangular_solve(
                a[:3] + 9 * jnp.eye(3), a[1:], left_side=left, lower=lower, transpose_a=turned
            )
            for left, lower, turned in rng_flags
        ]
        return (
            sparse @ v,
            jnp.einsum("bij,bkj->kbi", a.reshape(2, 2, 3), a.reshape(2, 2, 3)),
            (a.sum(0), a.prod(1), a.min(), (a > 0).all(1), a[:0].sum(0), jnp.cumsum(a, 1)),
            (lax.cummax(a, 0, reverse=True), jnp.pad(v, (1, 2), constant_values=a[0, 0])),
            (a[i], a[i, i + 1], a[many], a[many, many], a[fixed], a.at[many].get(mode="fill")),
            (a.at[i].set(v), a.at[many, 1].add(1), a.at[fixed].mul(v), v.at[many].max(a[:, 0])),
            lax.dynamic_slice(a, (i, many[0]), (2, 2)),
            lax.dynamic_update_slice(a, a[:2, :2], (many[0], i)),
            (jsl.cho_solve((jnp.linalg.cholesky(definite), True), v), triangles),
        )

    rng_flags = (rng.random((3, 3)) < 0.5).tolist()
    arrays = rng.normal(size=(19, 4, 3)), rng.normal(size=(19, 3))
    arrays += rng.integers(-6, 6, 19), rng.integers(-6, 6, (19, 4))
    assert_all_as_xla(function, *arrays, rtol=1e-9, backends=["interpreter", "lanes"])
