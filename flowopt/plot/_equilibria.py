"""Classified KKT points, and the separatrices of a planar field's saddles."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.integrate import LSODA

from .._analysis.kkt_points import KKTPoints
from .._checks import require_instance
from ._plane import Plane
from ._runs import COLOURS, as_rows

# A field and its Jacobian at a place, in units that make the picture a unit square.
_Field = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MARKS: dict[str, dict[str, Any]] = {
    "minimum": {"marker": "v", "color": "black"},
    "saddle": {"marker": "X", "color": COLOURS[4]},
    "maximum": {"marker": "^", "color": "white"},
    "degenerate": {"marker": "D", "color": "0.7"},
}
_STYLE: dict[str, Any] = {"linestyle": "", "ms": 8, "mec": "black", "mew": 0.7, "zorder": 3.5}
# Places are the same if they are within this fraction of the picture, which is less than a pixel.
_NEAR = 1e-3
# A field has a kink or a pole on a constraint, so Newton's method starts on all sides of a point.
_SIDES = np.array([[0, 0], [1, 0.4], [-1, -0.4], [-0.4, 1], [0.4, -1]])
# It gives up after this many steps, and has converged at a step of this fraction of the picture.
_NEWTON_STEPS, _NEWTON_TOL = 30, 1e-6
# An eigenvalue counts as zero if it is below this fraction of the other.
_DEGENERATE = 1e-10
# A separatrix may wind around a cycle for ever. It ends after this many steps, or widths.
_MOST_STEPS, _LONGEST = 2000, 8


def locate_kkt_points(view: Plane, found: KKTPoints | None) -> np.ndarray:
    """Return the place of each KKT point in a plane, or raise if the points do not belong in it."""
    if found is not None:
        require_instance("kkt_points", found, KKTPoints, "flowopt.kkt_points(problem, x0)")
    if found is None or not len(found.kind):
        return np.zeros((0, len(view.labels)))
    if (size := as_rows(found.solutions.x).shape[1]) != view.start.size:
        raise ValueError(f"`kkt_points` have {size} variables, and the problem {view.start.size}.")
    for name in view.other_axes.values():
        if name.partition("[")[0] not in ("eq", "ineq", "lower", "upper", "objective"):
            raise ValueError(
                f"`kkt_points` have no {name!r}. Choose a `plane` of variables and multipliers."
            )
    return view.locate(found.solutions)


def lies_in_plane(view: Plane, found: KKTPoints) -> np.ndarray:
    """Tell for each KKT point whether it agrees with the plane in the variables that are held."""
    if not len(found.kind):
        return np.zeros(0, bool)
    points = as_rows(found.solutions.x)
    gaps = points - view.variables_at(view.project(points))
    return np.all(np.abs(gaps) <= _NEAR * np.abs(points).max(initial=_NEAR), axis=1)


def mark_kkt_points(ax: Axes, view: Plane, found: KKTPoints | None) -> None:
    """Mark each KKT point by its kind. One that lies off the plane is projected, and is paler."""
    if found is None:
        return
    places, is_in = locate_kkt_points(view, found), lies_in_plane(view, found)
    for suffix, alpha, is_chosen in (("", 1, is_in), (", off the plane", 0.35, ~is_in)):
        for kind, mark in _MARKS.items():
            if len(chosen := places[is_chosen & (found.kind == kind)]):
                ax.plot(*chosen.T, label=kind + suffix, alpha=alpha, **_STYLE, **mark)


def draw_separatrices(
    ax: Axes,
    velocity: Callable[[jax.Array], jax.Array],
    guesses: np.ndarray,
    limits: np.ndarray,
    dtype: np.dtype,
) -> None:
    """Draw the stable and the unstable manifold of each saddle of a field near the `guesses`.

    A penalty or a barrier moves a point of rest away from its KKT point, and a Newton flow turns a
    saddle into a sink. So each is found again, and is judged by the field's own Jacobian.
    """
    corner, widths = limits[:, 0], np.ptp(limits, axis=1)
    with_jacobian = jax.jit(jax.jacfwd(lambda place: (velocity(place),) * 2, has_aux=True))

    def field(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian, value = map(np.asarray, with_jacobian((corner + widths * place).astype(dtype)))
        return value / widths, jacobian * widths / widths[:, None]

    seen: list[np.ndarray] = []
    for guess in (guesses - corner) / widths:
        rest = _find_rest(field, guess)
        if rest is None or any(np.abs(rest - other).max() < _NEAR for other in seen):
            continue
        seen.append(rest)
        eigenvalues, eigenvectors = np.linalg.eig(field(rest)[1])
        is_saddle = np.prod(eigenvalues).real < -_DEGENERATE * np.abs(eigenvalues).max() ** 2
        if not is_saddle:
            continue
        for eigenvalue, eigenvector in zip(eigenvalues, eigenvectors.T, strict=True):
            label, colour = ("stable", COLOURS[2]) if eigenvalue < 0 else ("unstable", COLOURS[3])
            least_speed = np.abs(eigenvalues).min() * _NEAR / 10
            back, forth = (
                _integrate(
                    field, rest + side * _NEAR * eigenvector, np.sign(eigenvalue), least_speed
                )
                for side in (-1, 1)
            )
            curve = corner + widths * np.vstack([back[::-1], rest, forth])
            ax.plot(*curve.T, color=colour, linewidth=1.8, label=f"{label} manifold", zorder=1.9)


def _find_rest(field: _Field, guess: np.ndarray) -> np.ndarray | None:
    """Return the nearest zero of the field in the picture that Newton's method finds, if any."""
    zeros = [_newton_zero(field, start) for start in guess + _NEAR * _SIDES]
    found = [zero for zero in zeros if zero is not None and _is_in_picture(zero)]
    return min(found, key=lambda zero: np.linalg.norm(zero - guess), default=None)


def _newton_zero(field: _Field, place: np.ndarray) -> np.ndarray | None:
    """Return the zero to which Newton's method converges, or `None` if it does not."""
    previous = 0.0
    for _ in range(_NEWTON_STEPS):
        value, jacobian = field(place)
        if not np.isfinite([*value, *jacobian.flat]).all() or not np.linalg.det(jacobian):
            break
        step = np.linalg.solve(jacobian, -value)
        # Beside a barrier's pole the steps are short too, but they grow.
        if (size := np.abs(step).max()) <= min(_NEWTON_TOL, previous / 2):
            return place
        place, previous = place + step, size
    return None


def _integrate(
    field: _Field, start: np.ndarray, direction: float, least_speed: float
) -> np.ndarray:
    """Follow the field, backwards if `direction` is -1, until it rests or leaves the picture."""
    solver = LSODA(
        lambda t, place: direction * field(place)[0],
        0,
        start,
        np.inf,
        first_step=_NEAR / max(np.abs(field(start)[1]).max(), least_speed),
        rtol=1e-6,
        atol=1e-7,
        jac=lambda t, place: direction * field(place)[1],
    )
    places, length = [start], 0.0
    for _ in range(_MOST_STEPS):
        speed = np.linalg.norm(field(places[-1])[0])
        if not (speed > least_speed and _is_in_picture(places[-1]) and length < _LONGEST):
            break
        solver.step()
        if solver.status != "running" or not np.isfinite(solver.y).all():
            break
        length += float(np.linalg.norm(solver.y - places[-1]))
        places += [*solver.dense_output()(np.linspace(solver.t_old, solver.t, 4)[1:]).T]
    return np.array(places)


def _is_in_picture(place: np.ndarray) -> bool:
    """Tell whether a place lies in the unit square, or within a pixel of it."""
    return bool(np.all(np.abs(place - 0.5) <= 0.5 + _NEAR))
