"""What the eigenvalues of a field's Jacobian say about the flow near a point of rest."""

import warnings

import numpy as np

# An eigenvalue is rounded by this many machine epsilons of the largest one.
_ROUNDINGS = 4
# An eigenvalue is zero at the point of rest if a Newton step towards that leaves this fraction of
# it. Where the decay is a power of t, as for x⁴, the step leaves over a third.
_VANISHING_FRACTION = 1e-2
# Rounding above this rate could hide a mode that a run would show.
_VISIBLE_RATE = 1e-2


def sorted_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Return the eigenvalues as complex numbers, with the largest real part first."""
    values = np.linalg.eigvals(matrix.astype(float)).astype(complex)
    return values[np.lexsort((-values.imag, -values.real))]


def nonzero_modes(matrix: np.ndarray, at_rest: np.ndarray, eps: float) -> np.ndarray:
    """Return the eigenvalues of `matrix` without the neutral ones, which are zero at rest.

    `at_rest` is the Jacobian one Newton step nearer to rest. Along a manifold of points of rest an
    eigenvalue is as small as the distance to the manifold, and has either sign.
    """
    values, nearer = sorted_eigenvalues(matrix), np.sort(np.abs(sorted_eigenvalues(at_rest)))
    values = values[np.argsort(np.abs(values))]
    sizes = np.abs(values)
    rounding = _ROUNDINGS * eps * sizes[-1]
    # The step may cross a kink, and change a fast mode by any factor.
    vanishes = (nearer <= _VANISHING_FRACTION * sizes) & (sizes <= _VANISHING_FRACTION * sizes[-1])
    # An eigenvalue is neutral only if all the smaller ones are.
    values = values[~np.logical_and.accumulate(vanishes | (sizes <= rounding))]
    is_undamped = np.abs(values.real) <= _ROUNDINGS * eps * np.abs(values)
    return np.where(is_undamped, 1j * values.imag, values)


def warn_of_rounding(matrix: np.ndarray, modes: np.ndarray, eps: float) -> None:
    """Warn if the fastest mode is so fast that its rounding may have hidden a slow one."""
    rounding = _ROUNDINGS * eps * np.abs(modes).max(initial=0)
    if rounding > _VISIBLE_RATE and modes.size < matrix.any(axis=1).sum():
        warnings.warn(
            f"The field is so stiff that rounding hides every eigenvalue below {rounding:.0e}, so "
            "`rate` may be too high. Use a smaller penalty or, in float32, `jax_enable_x64`.",
            stacklevel=3,
        )


def slowest_rate(modes: np.ndarray) -> float:
    """Return the least of -Re λ, or 0 if there is no mode."""
    # Subtracting from zero, unlike negating, never gives -0.
    return 0.0 - float(modes.real.max()) if modes.size else 0.0


def largest_euler_step(modes: np.ndarray) -> float:
    """Return the step α below which |1 + αλ| < 1 for every mode, or 0 if there is none."""
    return max(0.0, float(np.min(-2 * modes.real / np.abs(modes) ** 2, initial=np.inf)))
