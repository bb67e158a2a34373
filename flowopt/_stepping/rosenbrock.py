"""A Rosenbrock solver for diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.arrays import all_finite, matmul
from .._linalg.blocks import jacfwd_in_blocks
from .._linalg.dense import Solve, add_diagonal, lu_solver
from .._model.layout import flatten_with_inverse


def _lower_triangle(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([row + (0.0,) * (6 - len(row)) for row in ((), *rows)])


# Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
GAMMA, STAGES = 0.25, 6
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.03620000000000023, 0, 0])
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = _lower_triangle(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = _lower_triangle(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_SOLUTION = np.array([*_FIFTH, 1.0, 1.0])
_DENSE = np.array([
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
     1.025137723295662, 0],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
     -6.594389125716872, 0],
])  # fmt: skip
# The dense output is checked at this fraction of a step. In the middle its leading error vanishes.
_CHECKED_FRACTION = 0.25


class _Cubic(diffrax.AbstractLocalInterpolation):
    """The third-order dense output. It is made of the stages, so stiffness does not spoil it."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Any
    y1: Any
    second: Any
    third: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        fraction = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)

        def cubic(y0: Array, y1: Array, second: Array, third: Array) -> Array:
            u = fraction.astype(second.dtype)
            return (1 - u) * y0 + u * (y1 + (1 - u) * (second + u * third))

        return jax.tree.map(cubic, self.y0, self.y1, self.second, self.third)


def _as_reals(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """Return a state as a real vector, and the inverse map. So a field need not be holomorphic."""
    is_complex = [jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree)]
    leaves, structure = jax.tree.flatten(tree)
    parts = [
        (jnp.real(v), jnp.imag(v)) if c else v for v, c in zip(leaves, is_complex, strict=True)
    ]
    flat, unravel = flatten_with_inverse(parts)

    def restore(flat: Array) -> Any:
        pairs = zip(unravel(flat), is_complex, strict=True)
        return jax.tree.unflatten(structure, [lax.complex(*v) if c else v for v, c in pairs])

    return flat, restore


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """Hairer and Wanner's Rosenbrock method of order 4(3), as a diffrax solver for any ODE.

    It is stiffly accurate and L-stable. Each step takes one exact Jacobian by autodiff, one dense
    factorisation and six evaluations of the field, with no Newton iteration. A step that is not
    finite reports an infinite error, so that the controller shortens it.

    Example:
        >>> import diffrax
        >>> decay = diffrax.ODETerm(lambda t, y, args: -y)
        >>> print(f"{diffrax.diffeqsolve(decay, fo.Rodas4(), 0, 1, 0.1, 1.0).ys[0]:.5f}")
        0.36788
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = _Cubic
    _checks_dense_output: ClassVar = False

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _stage_solver(self, increment: Solve, start: Array, span: Any, y: Any, args: Any) -> Solve:
        """Return the inverse of I/γ minus the Jacobian of `increment` at `start`, the flat `y`."""
        jacobian = jacfwd_in_blocks(increment)(start)
        return lu_solver(add_diagonal(-jacobian, jnp.asarray(1 / GAMMA, start.dtype)))

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: Any,
        args: Any,
        solver_state: Any,
        made_jump: Any,
    ) -> tuple[Any, Any, dict[str, Any], None, diffrax.RESULTS]:
        """Take one step, as diffrax asks of a solver.

        Args:
            terms: The equation.
            t0: The time at the start of the step.
            t1: The time at its end.
            y0: The state at its start.
            args: They are passed to the field.
            solver_state: It is not used.
            made_jump: It is not used.

        Returns:
            The new state, its error estimate, the data of the dense output, `None` and a result.
        """
        start, unravel = _as_reals(y0)
        control = terms.contr(t0, t1)

        def increment(fraction: Array, y: Array) -> Array:
            """Return the field times the step, at a fraction of the step."""
            fraction = fraction.astype(jnp.result_type(t0))
            # Rounding must not carry the last stages past `t1`, where the field may jump.
            t = jnp.where(fraction == 1, t1, t0 + fraction * (t1 - t0))
            change = terms.vf_prod(t, unravel(y), args, control)
            return _as_reals(
                jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), change, y0)
            )[0]

        zero = jnp.zeros((), start.dtype)
        drift = jax.jacfwd(increment)(zero, start)
        # Where ∂f/∂t is infinite the step loses order, and its error estimate shows that.
        drift = jnp.where(jnp.isfinite(drift), drift, 0)
        solve = self._stage_solver(lambda y: increment(zero, y), start, (t0, t1), y0, args)

        def stage(stages: Array, row: Any) -> tuple[Array, None]:
            here, node, weight, a, c = row
            rhs = increment(node, start + matmul(a, stages)) + matmul(c, stages) + weight * drift
            return jnp.where(here[:, None] > 0, solve(rhs)[None], stages), None

        table = tuple(
            a.astype(start.dtype) for a in (np.eye(STAGES), _NODES, _TIME_WEIGHTS, _A, _C)
        )
        stages, _ = lax.scan(stage, jnp.zeros((STAGES, start.size), start.dtype), table)
        # An infinite candidate would turn the step size of `PIDController` into NaN.
        finite = all_finite(stages)
        stages = jnp.where(finite, stages, 0)
        change = matmul(jnp.asarray(_SOLUTION, start.dtype), stages)
        bends, error = matmul(jnp.asarray(_DENSE, start.dtype), stages), stages[5]
        if self._checks_dense_output:
            u, (second, third) = _CHECKED_FRACTION, bends
            point = start + u * (change + (1 - u) * (second + u * third))
            slope = change + (1 - 2 * u) * second + u * (2 - 3 * u) * third
            off = solve(increment(zero + u, point) - slope)
            error = jnp.where(jnp.abs(off) > jnp.abs(error), off, error)
        y1, second, third = map(unravel, (start + change, *bends))
        error = unravel(jnp.where(finite, error, jnp.inf))
        dense = {"y0": y0, "y1": y1, "second": second, "third": third}
        results = diffrax.RESULTS
        return y1, error, dense, None, results.where(finite, results.successful, results.singular)


class CheckedRodas4(Rodas4):
    """`Rodas4`, with an error that also covers the dense output, by its defect within the step.

    A stiff field that is driven in time pulls the end of any step onto the path, however long the
    step is. The defect costs one more evaluation.
    """

    _checks_dense_output: ClassVar = True
