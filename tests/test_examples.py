import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import flowopt as fo


def test_the_set_holds_every_example():
    public = {name: getattr(fo.examples, name) for name in dir(fo.examples)}
    examples = {name for name, item in public.items() if isinstance(item, fo.examples.Example)}
    assert set(fo.examples.ALL) == examples == set(fo.examples.__all__) - {"Example"}
    assert len(examples) >= 25
    assert all(f"\n    {name}: " in fo.examples.__doc__ for name in examples)
    assert b"flowopt.examples._" not in pickle.dumps(fo.examples.Example)


@pytest.mark.parametrize("name", fo.examples.ALL)
def test_an_example_states_the_solution_that_scipy_finds(name):
    problem, x0, x, optimum, eq, ineq = fo.examples.ALL[name]
    constraints = [
        {"type": kind, "fun": jax.jit(lambda x, f=function: -jnp.asarray(f(x)))}
        for kind, function in (("eq", problem.eq), ("ineq", problem.ineq))
        if function is not None
    ]
    peer = scipy.optimize.minimize(
        jax.jit(problem.objective),
        x0,
        method="SLSQP",
        jac="3-point",
        bounds=None if problem.bounds[0] is None else [problem.bounds] * len(x0),
        constraints=constraints,
        tol=1e-13,
    )
    assert_allclose(peer.x, x, atol=1e-5)
    assert_allclose([peer.fun, problem.objective(x)], optimum, atol=1e-7)
    if np.lib.NumpyVersion(scipy.__version__) >= "1.16.0":
        assert_allclose(peer.multipliers, np.concatenate([eq, ineq]), atol=1e-4)
