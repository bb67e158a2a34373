"""Misuse raises at once, and names the cause and the remedy."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import flowopt as fo


def square(x):
    return jnp.sum(x**2)


BOWL = fo.Problem(square)
TIED = fo.Problem(square, eq=lambda x: x[0] - 1)
COUPLED = fo.Problem(lambda x: jnp.sum(x) ** 4)
X0 = np.ones(2)
BATCH = np.ones((3, 2))

MISUSES = [
    (lambda: fo.Problem(3), "`objective` must be a function"),
    (lambda: fo.Problem(square, eq=[square]), "`eq` must be a function"),
    (lambda: fo.Problem(square, maximize="yes"), "`maximize`"),
    (lambda: fo.Problem(square, bounds=(1, 0)), "lower bound above"),
    (lambda: fo.Problem(square, bounds=({"a": 1, "b": 5}, 2)), "lower bound above"),
    (lambda: fo.Problem(square, bounds=([0, 0], [1, 1, 1])), "differ in shape"),
    (lambda: fo.Problem(square, bounds=[(0, 1)] * 3), "zip"),
    (lambda: fo.Problem(square, bounds=(np.nan, 1)), "NaN"),
    (lambda: fo.Problem(square, bounds=("0", 1)), "real numbers"),
    (lambda: fo.solve(square, X0), "`problem` must be"),
    (lambda: fo.solve(BOWL, []), "`x0` is empty"),
    (lambda: fo.solve(BOWL, [1j]), "`x0` must hold real"),
    (lambda: fo.solve(BOWL, X0.astype(np.float16)), "too coarse"),
    (lambda: fo.solve(fo.Problem(square, bounds=(np.zeros(3), None)), X0), "do not broadcast"),
    (lambda: fo.solve(fo.Problem(lambda x: x), X0), "one scalar"),
    (lambda: fo.solve(fo.Problem(lambda x: None), X0), "returned None"),
    (lambda: fo.solve(fo.Problem(square, ineq=lambda x: x <= 1), X0), "return `a - b`"),
    (lambda: fo.solve(fo.Problem(square, ineq=lambda x: [x[0] <= 1, x[1]]), X0), "return `a - b`"),
    (lambda: fo.solve(fo.Problem(lambda x: np.sin(x).sum()), X0), "cannot trace `objective`"),
    (lambda: fo.solve(fo.Problem(square, eq=lambda x: 1 if x[0] > 0 else 2), X0), "trace `eq`"),
    (lambda: fo.solve(fo.Problem(lambda x: x[0] + x[2]), X0), "arose in `objective`"),
    (lambda: fo.solve(fo.Problem(lambda x: x @ np.ones(3)), X0), "`objective`"),
    (lambda: fo.solve(BOWL, X0, args=(1.0,)), "receives all of `args`"),
    (lambda: fo.solve(BOWL, X0, args=1.0), r"args=\(a,\)"),
    (lambda: fo.solve(BOWL, X0, args=({1},)), "cannot be hashed"),
    (lambda: fo.solve(BOWL, X0, fo.ExteriorFlow), r"ExteriorFlow\(\)"),
    (lambda: fo.solve(BOWL, X0, stepping=diffrax.Tsit5()), "Adaptive"),
    (lambda: fo.solve(BOWL, X0, fo.MaxMinFlow(), fo.Damped()), "Use Adaptive or Euler"),
    (lambda: fo.solve(BOWL, X0, fo.MorrisonFlow(0), fo.Adaptive()), "Use Staged"),
    (lambda: fo.solve(BOWL, X0, fo.FeasibilityFlow(), fo.Damped()), "makes no sense"),
    (lambda: fo.solve(BOWL, X0, stepping=fo.Staged()), "Use Damped"),
    (lambda: fo.solve(TIED, X0, fo.NewtonFlow()), "PrimalDualFlow"),
    (lambda: fo.solve(TIED, X0, fo.ExponentialFlow()), "MultiplierFlow"),
    (lambda: fo.solve(TIED, X0, fo.MultiplierFlow(eps=[1, 2])), "one for each"),
    (lambda: fo.solve(TIED, X0, fo.ExteriorFlow(tau=math.exp)), "cannot trace a schedule"),
    (lambda: fo.solve(TIED, X0, fo.ExteriorFlow(tau=lambda t: jnp.ones(2))), "must be a scalar"),
    (lambda: fo.solve(BOWL, X0.astype(np.float32), tol=1e-8), "jax_enable_x64"),
    (lambda: fo.solve(BOWL, X0, tol=0), "`tol`"),
    (lambda: fo.solve(BOWL, X0, t1=-1), "`t1`"),
    (lambda: fo.solve(BOWL, X0, max_steps=0), "`max_steps`"),
    (lambda: fo.solve(BOWL, X0, save=[2, 1]), "increasing"),
    (lambda: fo.solve(BOWL, X0, save=5), "`save`"),
    (lambda: fo.solve(BOWL, X0, save=[1, 2], t1=1), "past `t1`"),
    (lambda: fo.solve(BOWL, X0, warm_start=X0), "`warm_start`"),
    (
        lambda: fo.solve(COUPLED, np.ones(10**6), fo.PrimalDualFlow("exact")),
        "GB.*Hessian fills up in.*test_misuse.*limited-memory",
    ),
    (lambda: fo.solve(COUPLED, np.ones(10**6), fo.ExteriorFlow(), fo.Staged()), "Tsit5"),
    (lambda: fo.solve(COUPLED, np.ones(10**6), fo.NewtonFlow(), fo.Euler(0.1)), "dense"),
    (lambda: fo.Euler([0.1, np.inf]), r"condition \(4\)"),
    (lambda: fo.Stochastic(0.1, temperature=-1), "`temperature`"),
    (lambda: fo.Stochastic(0.1, seed=0.5), "`seed`"),
    (lambda: fo.Staged(fo.Stochastic(0.1)), "must come to rest"),
    (lambda: fo.MaxMinFlow(T=-1), "`T` must be"),
    (lambda: fo.ExteriorFlow(tau=-1), "`tau` must be"),
    (lambda: fo.ExteriorFlow(penalty=fo.penalties.Inverse()), "barrier"),
    (lambda: fo.ExteriorFlow(penalty=fo.penalties.Cosh), "is a class"),
    (lambda: fo.NewtonFlow(barrier=fo.penalties.Cosh()), "exterior penalty"),
    (lambda: fo.ExponentialFlow(r=2, s=3), "`r - s`"),
    (lambda: fo.ExponentialFlow.family(6, a=3, b=2), "above `a`"),
    (lambda: fo.MorrisonFlow(0, eps=1), "`eps`"),
    (lambda: fo.Adaptive(rtol=-1), "`rtol`"),
    (lambda: fo.Euler(0), "`step_sizes`"),
    (lambda: fo.Staged(fo.Staged()), "`inner`"),
    (lambda: fo.solve_batch(BOWL, BATCH, in_axes=None), "batches nothing"),
    (lambda: fo.solve_batch(BOWL, BATCH, in_axes=(0, 0, 0)), "does not match"),
    (lambda: fo.solve_batch(BOWL, BATCH, args=(1.0,)), "share it with None"),
    (lambda: fo.solve_batch(BOWL, BATCH, args=(np.ones(4),)), "sizes differ"),
    (lambda: fo.solve_batch(BOWL, BATCH, chunk_size=0), "`chunk_size`"),
    (lambda: fo.solve_batch(BOWL, BATCH, devices=2), "`devices`"),
    (lambda: fo.multistart(BOWL, X0), "finite box"),
    (lambda: fo.lp.primal([1, 2], [[1, 2, 3]], [1]), "shapes"),
]


@pytest.mark.parametrize(("misuse", "message"), MISUSES, ids=[message for _, message in MISUSES])
def test_misuse(misuse, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        misuse()


@pytest.mark.parametrize(
    ("bounds", "said"),
    [
        ([(0, None), (0, None)], "zip"),
        (((0, 1), (0, 1)), r"fixes x at \(0, 1\).*zip"),
        ([[0, 1], [0, 2]], "zip"),
        (((0, 1), (0.5, 2)), "zip"),
    ],
)
def test_what_looks_like_scipys_pairs_draws_a_warning(bounds, said):
    with pytest.warns(UserWarning, match=said):
        fo.Problem(square, bounds=bounds)
