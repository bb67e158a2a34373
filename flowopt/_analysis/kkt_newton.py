"""Newton's method on the KKT equations, from many starts at once.

Fischer and Burmeister's function φ(a, b) = a + b - √(a² + b²) vanishes just where a, b ≥ 0 and
ab = 0. So the KKT conditions are the equations

    ∇F + Jᵀy = 0,    g = 0,    φ(-h, y) = 0.

Nothing corrects their Jacobian's inertia, so saddles and maxima attract the steps as minima do.
"""

from typing import NamedTuple

import numpy as np

from .expansion import Expansion, WeightedModel

# At a degenerate point each step gains only a steady fraction, such as a third for x⁴.
_MOST_ITERATIONS = 300
# A step crosses at most this fraction of the box, so that a run looks near its own start.
_LONGEST_STEP = 0.25
# A step must leave a smaller residual than the largest of this many before it.
_MEMORY = 5
# A step that has been cut to this fraction is taken regardless, to leave a minimum of the residual.
_LEAST_STEP_SIZE = 1 / 16
# Each row's diagonal entry is raised by this fraction of the row, so that no matrix is singular.
_REGULARISATION = 1e-13
# A run stops when its step is below this power of the machine epsilon and no longer shrinks, or is
# below the square of that. Where every derivative vanishes, the optimality test needs those digits.
_CONVERGED_POWER = 0.75
# For every start that guesses some inequalities to be active, this many guess none.
_UNGUESSED = 0.25
# A start that is moved to a bound stops short of it by this fraction of the way.
_CLEARANCE = 1e-3


class Iterates(NamedTuple):
    """The last point of each run.

    Attributes:
        x: The variables.
        y: The multipliers of the weighted constraints and bounds.
        steps: The steps taken.
        evaluations: The points at which the derivatives were evaluated.
        error: The length of the next step, as a fraction of the variables' sizes.
    """

    x: np.ndarray
    y: np.ndarray
    steps: np.ndarray
    evaluations: np.ndarray
    error: np.ndarray


def find_roots(weighted: WeightedModel, starts: np.ndarray, seed: int) -> Iterates:
    """Run Newton's method from each row of `starts`, with a nonmonotone line search."""
    count, size = starts.shape
    x, y = _guess_active_sets(weighted, starts, np.random.default_rng(seed))
    move, step_size = np.zeros((count, size + y.shape[1])), np.ones(count)
    history, error = np.full((count, _MEMORY), np.inf), np.full(count, np.inf)
    # The first iteration accepts a move of zero, which evaluates the start and is not a step.
    steps, evaluations = np.full(count, -1), np.zeros(count, int)
    running = np.arange(count)
    for _ in range(_MOST_ITERATIONS):
        trial = step_size[running, None] * move[running]
        new_x = weighted.clip(x[running] + weighted.widths * trial[:, :size])
        new_y = y[running] + trial[:, size:]
        residual, matrix = _equations(weighted, weighted.expand(new_x, new_y), new_y)
        evaluations[running] += 1
        norm = np.linalg.norm(residual, axis=1)
        is_shortest = step_size[running] <= _LEAST_STEP_SIZE
        is_accepted = (norm < history[running].max(axis=1)) | is_shortest
        is_accepted &= np.isfinite(norm) & np.isfinite(matrix).all(axis=(1, 2))
        step_size[running[~is_accepted]] /= 2

        accepted = running[is_accepted]
        x[accepted], y[accepted] = new_x[is_accepted], new_y[is_accepted]
        steps[accepted] += 1
        history[accepted, steps[accepted] % _MEMORY] = norm[is_accepted]
        move[accepted] = _newton_step(residual[is_accepted], matrix[is_accepted])
        lengths = np.abs(move[accepted, :size])
        step_size[accepted] = 1
        move[accepted] /= np.maximum(lengths.max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        y_changes = np.abs(move[accepted, size:]) / np.maximum(np.abs(y[accepted]), 1)

        previous_error = error[accepted]
        error[accepted] = new_error = (lengths / weighted.sizes(x[accepted])).max(axis=1)
        tol = weighted.model.eps**_CONVERGED_POWER
        is_small = (new_error <= tol) & (y_changes <= tol).all(axis=1)
        converged = accepted[is_small & ((new_error >= previous_error) | (new_error <= tol**2))]
        # A start at which the functions are not finite has no step to shorten.
        can_go_on = (steps[running] >= 0) & (step_size[running] > tol)
        running = np.setdiff1d(running[can_go_on], converged)
        if not running.size:
            break
    y = _drop_inactive_multipliers(weighted, x, y)
    return Iterates(x, y, np.maximum(steps, 0), evaluations, error)


def _guess_active_sets(
    weighted: WeightedModel, starts: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Guess at random which constraints are active, and return first points and multipliers.

    The guesses range from no inequality to all, so that faces of every dimension are tried. A
    variable whose bound is guessed moves to the nearer one, and the multipliers of the guessed
    constraints are fitted. The first start stays as the user gave it.
    """
    model, count, is_equality = weighted.model, len(starts), weighted.is_equality
    chance = random.uniform(-_UNGUESSED, 1, (count, 1))
    chance[0] = 0
    lower, upper = weighted.lower, weighted.upper
    nearer = np.where(starts - lower < upper - starts, lower, upper)
    is_moved = (random.random(starts.shape) < chance) & (np.abs(nearer - starts) <= weighted.widths)
    # A function may be undefined on a bound, as x log x is.
    x = np.where(is_moved, nearer + _CLEARANCE * (starts - nearer), starts)
    on_bounds = is_moved[:, None] & (nearer[:, None] == np.asarray(model.limits))
    on_constraints = random.random((count, model.count)) < chance
    guessed = np.hstack([on_constraints, on_bounds.reshape(count, -1)])
    at = weighted.expand(x, np.zeros(guessed.shape))
    gradient, jacobian = (np.nan_to_num(v, posinf=0, neginf=0) for v in (at.gradient, at.jacobian))
    normals = np.where((guessed | is_equality)[..., None], jacobian, 0)
    y = -np.einsum("kj,kji->ki", gradient, np.linalg.pinv(normals))
    # A multiplier that exceeds its constraint's slack draws the run to that constraint.
    return x, np.where(is_equality, y, np.where(guessed, np.abs(y) + np.abs(at.c), 0))


def _equations(
    weighted: WeightedModel, at: Expansion, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residual of the KKT equations, and an element of its generalised Jacobian."""
    is_equality, slack = weighted.is_equality, -at.c
    radius = np.hypot(slack, y)
    # These are φ's derivatives. At its kink they are those along the diagonal.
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


def _drop_inactive_multipliers(weighted: WeightedModel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Set to zero each inequality's multiplier that is negative, or smaller than its slack."""
    return np.where(weighted.is_equality | (y > np.maximum(-weighted.expand(x, y).c, 0)), y, 0)
