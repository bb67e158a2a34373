"""What must hold of a random function. Plain JAX, in forward mode, gives every right value."""

import jax
import jax.numpy as jnp
import numpy as np
from backends import EMULATED_GPU, FORMS, RUNS_PTX, run_threads, target_of
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._compiler import Kernel, Routine, ThreadKernel, Unsupported, compile_jaxpr
from flowopt._compiler.interpreter import interpret
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._kinks.lifting import Kinks
from flowopt._kinks.spelling import may_have_kinks
from flowopt._model.graph import ProblemGraph
from flowopt._model.layout import Layout
from flowopt._tracing.guards import guard_gradients
from flowopt._tracing.jaxprs import primitive_names
from flowopt._tracing.loops import hoist_indexing
from flowopt._tracing.sparsity import dependency_pattern

from .functions import SIZE, Generator

# The checks of the loops, of the threads and of float32 each compile the function anew.
_LOOPED_EVERY = 5


def assert_close(found, right, what):
    """Where plain JAX has a right value."""
    found, right = (np.asarray(v)[np.isfinite(right)] for v in (found, right))
    assert_allclose(found, right, rtol=1e-7, atol=1e-8 * np.abs(right).max(initial=1), err_msg=what)


def _reference(jaxpr, x, args, y):
    """The Hessian of y·f, with the value and the Jacobian."""
    plain = jax.extend.core.jaxpr_as_fun(jaxpr)

    def with_jacobian(x):
        value, jacobian = plain(x, *args)[0], jax.jacfwd(lambda x: plain(x, *args)[0])(x)
        return y @ jacobian, (value, jacobian)

    return jax.jit(jax.jacfwd(with_jacobian, has_aux=True))(x)


def check_rewrites(seed):
    """Returns whether the function ran in lanes and in loops, and whether it had kinks to lift."""
    function, rng = Generator(seed), np.random.default_rng([seed, 1])
    (x, y), args = rng.normal(size=(2, SIZE)), function.args
    jaxpr = jax.make_jaxpr(function)(x, *args)
    rewritten = jax.extend.core.jaxpr_as_fun(guard_gradients(hoist_indexing(jaxpr)))

    def value_and_gradient(x, *args):
        value, transposed = jax.vjp(lambda x: rewritten(x, *args)[0], x)
        return value, transposed(y)[0]

    hessian, (value, jacobian) = _reference(jaxpr, x, args, y)
    first = jax.make_jaxpr(value_and_gradient)(x, *args)
    in_lanes = _check_lanes(first, x, args, value, y @ jacobian, seed)
    if in_lanes and seed % _LOOPED_EVERY == 1:
        _check_threads(first, x, args, value, y @ jacobian, seed)
    _check_patterns(first, x, args, seed % 2, (jacobian, hessian))
    in_loops = seed % _LOOPED_EVERY == 0 and _check_loops(first, x, args, seed // _LOOPED_EVERY)
    return in_lanes, in_loops, _check_lifting(jaxpr, x, args, y, value)


def has_no_reference(seed):
    """Whether plain JAX disagrees with itself, between its modes or under `jit`, or raises."""
    function, (x, y) = Generator(seed), np.random.default_rng([seed, 1]).normal(size=(2, SIZE))
    x, function.args = jax.device_put((x, function.args))
    if not np.allclose(function(x, *function.args), jax.jit(function)(x, *function.args)):
        return True
    jaxpr = jax.make_jaxpr(function)(x, *function.args)
    forward = y @ _reference(jaxpr, x, function.args, y)[1][1]
    try:
        reverse = jax.grad(lambda x: y @ function(x, *function.args))(x)
    except TypeError:
        return True
    # A guarded formula makes reverse mode NaN, which flowopt mends. A scatter of maxima or minima
    # does so at an index out of range, and forward mode may then be wrong too.
    names = primitive_names(jaxpr.jaxpr)
    if {"scatter-max", "scatter-min"} & names and not np.isfinite(reverse).all():
        return True
    return bool(np.any(np.abs(forward - reverse) > 1e-6))


def _compiled(backend, jaxpr, *options):
    try:
        return compile_jaxpr(backend, jaxpr, *options)
    except Unsupported:
        return None


def _random_target(seed):
    return target_of(*FORMS[np.random.default_rng([seed, 3]).integers(len(FORMS))])


def _check_lanes(jaxpr, x, args, value, gradient, seed):
    """At a random place among neighbours that take other branches, for a random target."""
    rng = np.random.default_rng([seed, 4])
    count = rng.integers(1, 40)
    place, inputs = rng.integers(count), [np.stack([array] * count) for array in (x, *args)]
    if kernel := _compiled(Kernel, jaxpr, _random_target(seed), (True,) * len(inputs)):
        inputs[0] = np.where(np.arange(count)[:, None] == place, x, rng.normal(size=(count, SIZE)))
        kernel.run(inputs, outputs := kernel.empty_outputs(count), slice(0, count))
        runs = [[out[place] for out in own] for own in (outputs, interpret(kernel.program, inputs))]
    else:
        runs = [jax.jit(jax.extend.core.jaxpr_as_fun(jaxpr))(x, *args)]
    for found in runs:
        assert_close(found[0], value, "the value")
        assert_close(found[1], gradient, "the gradient")
    if kernel and seed % _LOOPED_EVERY == 2:
        _check_float32(jaxpr, inputs, seed)
    return kernel is not None


def _check_float32(jaxpr, inputs, seed):
    """Its lanes are narrower. They must not change an answer, whatever rounding does to it."""

    def in_float32(x, *args):
        results = jax.extend.core.jaxpr_as_fun(jaxpr)(x.astype(float), *args)
        return [result.astype(np.float32) for result in results]

    inputs, runs = [inputs[0].astype(np.float32), *inputs[1:]], []
    narrow = jax.make_jaxpr(in_float32)(*(array[0] for array in inputs))
    for options in ((_random_target(seed), False), (target_of(), True)):
        if not (kernel := _compiled(Kernel, narrow, options[0], (True,) * len(inputs), options[1])):
            return
        kernel.run(inputs, outputs := kernel.empty_outputs(len(inputs[0])), slice(0, None))
        runs.append(outputs)
    for found, right in zip(*runs, strict=True):
        assert_allclose(found, right, rtol=1e-5, atol=1e-6 * np.abs(np.nan_to_num(right)).max())


def _check_threads(jaxpr, x, args, value, gradient, seed):
    vary = (True, *[False] * len(args))
    if RUNS_PTX and (kernel := _compiled(ThreadKernel, jaxpr, EMULATED_GPU, vary)):
        fuel = np.random.default_rng([seed, 5]).choice([1, 100, 2**24])
        found = run_threads(kernel, (np.stack([-x, x, x[::-1]]), *args), fuel)
        assert_close(found[0][1], value, "the value in threads")
        assert_close(found[1][1], gradient, "the gradient in threads")


def _check_loops(jaxpr, x, args, seed):
    """For a stack of points, whose length or whose entries' number gives the loops."""
    rng, axis = np.random.default_rng([seed, 2]), seed % 2
    points = np.stack([x, *rng.normal(size=(rng.choice([2, 7, 10, 16]), SIZE))], axis)
    function = jax.vmap(
        jax.extend.core.jaxpr_as_fun(jaxpr), (axis, *[None] * len(args)), seed % 3 // 2 * -1
    )
    try:
        mapped = jax.make_jaxpr(function)(points, *args)
    except AssertionError:
        # JAX cannot map a `device_put` of several arrays along different axes.
        return False
    if not (routine := _compiled(Routine, mapped, _random_target(seed))):
        return False
    found, right = routine(points, *args), jax.jit(function)(points, *args)
    # Under `jit` a fused product can break a tie, and so change a derivative.
    if not all(map(np.allclose, found, right)):
        right = function(points, *args)
    for pair in zip(found, right, strict=True):
        assert_close(*pair, "a result of the loops")
    return True


def _check_patterns(jaxpr, x, args, knows_args, matrices):
    function = jax.extend.core.jaxpr_as_fun(jaxpr)

    def products(direction, x, *args):
        return jnp.concatenate(jax.jvp(lambda x: function(x, *args), (x,), (direction,))[1])

    known = [None, *(arg if knows_args else None for arg in args)]
    pattern = dependency_pattern(jax.make_jaxpr(products)(x, x, *args), known, 10**6).toarray()
    dense = np.nan_to_num(np.abs(np.vstack(matrices)), posinf=0)
    assert dense[~pattern].max(initial=0) <= 1e-12 * max(1, dense.max()), "a pattern misses entries"


def _check_lifting(jaxpr, x, args, y, value):
    if not may_have_kinks(jaxpr):
        return False
    weights, function = np.abs(y), jax.extend.core.jaxpr_as_fun(jaxpr)
    parts = (lambda *inputs: (weights @ function(*inputs)[0])[None], *[lambda x, *_: x[:0]] * 2)
    jaxprs = [jax.make_jaxpr(part)(x, *args) for part in parts]
    kinks = Kinks(
        ProblemGraph(jax.ShapeDtypeStruct(x.shape, x.dtype), args, jaxprs, [Layout.of(x[:0])] * 2)
    )
    if not kinks.size:
        return False
    graph = kinks.lifted(masked=True)

    @jax.jit
    def lifted(x, mask):
        point = jnp.concatenate([x, kinks.values(args, x)])
        data = [*args, mask.astype(x.dtype)]
        return graph.objective(point, data), graph.constraints(point, data)

    mask = np.random.default_rng(kinks.size).random(kinks.size) < 0.8
    objective, rows = lifted(x, mask)
    assert_allclose(objective, weights @ value, atol=1e-8 * max(1, weights @ np.abs(value)))
    is_tight = np.abs(rows) <= 1e-9 * max(1, np.abs(rows).max())
    assert np.all((rows < 0) | is_tight), "the original point is not feasible"
    assert is_tight.sum() >= mask.sum(), "a kink is not bounded"
    return True


def check_executors(seed):
    """Returns whether the problem was solved. Across a jump or a kink it need not be."""
    function, x0 = Generator(seed), np.random.default_rng([seed, 1]).normal(size=SIZE)

    def objective(x, *args):
        return 5 * jnp.sum((x - x0) ** 2) + jnp.sum(jnp.tanh(function(x, *args) / 10))

    problem = fo.Problem(objective, ineq=lambda x, *_: x.sum() - x0.sum(), bounds=(x0 - 1, None))
    options = {"args": tuple(function.args), "max_steps": 100}
    runs = [
        fo.solve(problem, x0, compile=False, **options),
        jax.jit(lambda x0: fo.solve(problem, x0, **options))(x0),
    ]
    with using_plan(Plan((Backend.LANES, Backend.LOOPS, Backend.XLA), target=_random_target(seed))):
        starts = x0 + np.outer(np.arange(11), np.linspace(0, 1, SIZE))
        runs.append(fo.solve_batch(problem, starts, in_axes=(0, None), **options)[0])
    if not any(run.success and run.steps < 30 for run in runs):
        return False
    for run in runs:
        assert run.success
        assert_allclose(run.x, runs[0].x, atol=1e-6)
    return True
