"""Newton's method on the KKT equations, from many starts at once.

Fischer and Burmeister's function φ(a, b) = a + b - √(a² + b²) vanishes just where a, b ≥ 0 and
ab = 0. So the KKT conditions are the equations

    ∇F + Jᵀy = 0,    g = 0,    φ(-h, y) = 0.

Nothing corrects their Jacobian's inertia, so saddles and maxima attract the steps as minima do.
"""

from typing import NamedTuple

import numpy as np

from .expansion import Expansion, ScaledModel

# At a degenerate point each step gains only a steady share, such as a third for x⁴.
_MOST_ITERATIONS = 300
# A step crosses at most this share of the box, so that a run looks near its own start.
_LONGEST_STEP = 0.25
# A step must leave a smaller residual than the largest of this many before it.
_MEMORY = 5
# A step that has been cut to this share is taken regardless, to leave a minimum of the residual.
_LEAST_SHARE = 1 / 16
# Each row's diagonal entry is raised by this share of the row, so that no matrix is singular.
_REGULARISATION = 1e-13
# A run stops when its step is below this power of the machine epsilon and no longer shrinks, or is
# below the square of that. Where every derivative vanishes, the optimality test needs those digits.
_CONVERGED_POWER = 0.75
# For every start that guesses some inequalities to be active, this many guess none.
_UNGUESSED = 0.25
# A start that is moved to a bound stops short of it by this share of the way.
_CLEARANCE = 1e-3


class Ends(NamedTuple):
    """The last point of each run.

    Attributes:
        x: The variables.
        y: The multipliers of the weighted constraints and bounds.
        work: The steps taken, and the points at which the derivatives were evaluated.
        error: The length of the next step, as a share of the variables' sizes.
    """

    x: np.ndarray
    y: np.ndarray
    work: np.ndarray
    error: np.ndarray


def find_roots(scaled: ScaledModel, starts: np.ndarray, seed: int) -> Ends:
    """Run Newton's method from each row of `starts`, with a nonmonotone line search."""
    (count, size), rows = starts.shape, np.arange(len(starts))
    x, y = _guess_active_sets(scaled, starts, np.random.default_rng(seed))
    move, share = np.zeros((count, size + y.shape[1])), np.ones(count)
    history, error = np.full((count, _MEMORY), np.inf), np.full(count, np.inf)
    steps, evaluations = np.full(count, -1), np.zeros(count, int)
    for _ in range(_MOST_ITERATIONS):
        trial = share[rows, None] * move[rows]
        new_x = scaled.clip(x[rows] + scaled.widths * trial[:, :size])
        new_y = y[rows] + trial[:, size:]
        residual, matrix = _equations(scaled, scaled.expand(new_x, new_y), new_y)
        evaluations[rows] += 1
        norm = np.linalg.norm(residual, axis=1)
        is_good = (norm < history[rows].max(axis=1)) | (share[rows] <= _LEAST_SHARE)
        is_good &= np.isfinite(norm) & np.isfinite(matrix).all(axis=(1, 2))
        share[rows[~is_good]] /= 2

        taken = rows[is_good]
        x[taken], y[taken], steps[taken] = new_x[is_good], new_y[is_good], steps[taken] + 1
        history[taken, steps[taken] % _MEMORY] = norm[is_good]
        move[taken] = _newton_step(residual[is_good], matrix[is_good])
        lengths = np.abs(move[taken, :size])
        share[taken] = 1
        move[taken] /= np.maximum(lengths.max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        changes = np.abs(move[taken, size:]) / np.maximum(np.abs(y[taken]), 1)
        last, error[taken] = error[taken], (lengths / scaled.sizes(x[taken])).max(axis=1)

        least = scaled.model.eps**_CONVERGED_POWER
        is_small = (error[taken] <= least) & (changes <= least).all(axis=1)
        converged = taken[is_small & ((error[taken] >= last) | (error[taken] <= least**2))]
        # A start at which the functions are not finite has no step to shorten.
        rows = np.setdiff1d(rows[(steps[rows] >= 0) & (share[rows] > least)], converged)
        if not rows.size:
            break
    work = np.column_stack([np.maximum(steps, 0), evaluations])
    return Ends(x, _complementary(scaled, x, y), work, error)


def _guess_active_sets(
    scaled: ScaledModel, starts: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Guess at random which constraints are active, and return first points and multipliers.

    The guesses range from no inequality to all, so that faces of every dimension are tried. A
    variable whose bound is guessed moves to the nearer one, and the multipliers of the guessed
    constraints are fitted. The first start stays as the user gave it.
    """
    model, count, is_equality = scaled.model, len(starts), scaled.is_equality
    odds = random.uniform(-_UNGUESSED, 1, (count, 1))
    odds[0] = 0
    lower, upper = scaled.lower, scaled.upper
    nearer = np.where(starts - lower < upper - starts, lower, upper)
    is_moved = (random.random(starts.shape) < odds) & (np.abs(nearer - starts) <= scaled.widths)
    # A function may be undefined on a bound, as x log x is.
    x = np.where(is_moved, nearer + _CLEARANCE * (starts - nearer), starts)
    on_bounds = is_moved[:, None] & (nearer[:, None] == np.asarray(model.limits))
    guessed = np.hstack([random.random((count, model.count)) < odds, on_bounds.reshape(count, -1)])
    at = scaled.expand(x, np.zeros(guessed.shape))
    gradient, jacobian = (np.nan_to_num(v, posinf=0, neginf=0) for v in (at.gradient, at.jacobian))
    normals = np.where((guessed | is_equality)[..., None], jacobian, 0)
    y = -np.einsum("kj,kji->ki", gradient, np.linalg.pinv(normals))
    # A multiplier that exceeds its constraint's slack draws the run to that constraint.
    return x, np.where(is_equality, y, np.where(guessed, np.abs(y) + np.abs(at.c), 0))


def _equations(scaled: ScaledModel, at: Expansion, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residual of the KKT equations, and an element of its generalised Jacobian."""
    is_equality, slack = scaled.is_equality, -at.c
    radius = np.hypot(slack, y)
    by_slack, by_y = (1 - np.where(radius > 0, part / radius, 0.5**0.5) for part in (slack, y))
    # The second form does not cancel where one of the two is far smaller than the other.
    phi = np.where(slack + y > 0, 2 * slack * y / (slack + y + radius), slack + y - radius)
    stationarity = at.gradient + np.einsum("ki,kij->kj", y, at.jacobian)
    normals = np.where(is_equality, 1, by_slack)[..., None] * at.jacobian
    diagonal = np.where(is_equality, 0, -by_y)[..., None] * np.eye(is_equality.size)
    matrix = np.block([[at.hessian, at.jacobian.mT], [normals, diagonal]])
    return np.hstack([stationarity, np.where(is_equality, at.c, -phi)]), matrix


def _newton_step(residual: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Solve for Newton's step. Where a matrix is singular, the step is long but finite."""
    lengths = np.abs(matrix).max(axis=2, keepdims=True, initial=0)
    lengths = np.where(lengths > 0, lengths, 1)
    shifted = matrix / lengths + _REGULARISATION * np.eye(residual.shape[1])
    return -np.linalg.solve(shifted, residual[..., None] / lengths)[..., 0]


def _complementary(scaled: ScaledModel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Set to zero each inequality's multiplier that is negative, or smaller than its slack."""
    return np.where(scaled.is_equality | (y > np.maximum(-scaled.expand(x, y).c, 0)), y, 0)
