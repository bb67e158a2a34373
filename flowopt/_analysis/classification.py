"""The second-order conditions at a KKT point, as in section 12.5 of Nocedal and Wright."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._linalg.arrays import probe_vector
from .expansion import Expansion, WeightedModel

# A point's uncertainty is this many times its estimated error, and is never below the square
# root of the machine epsilon, which is how well a double root can be found.
_SAFETY = 4
# A curvature below this many machine epsilons of the Hessian's norm is rounding.
_ROUNDINGS = 16
# The Hessian is evaluated at this many points nearby, to see how well it is known.
_NEIGHBOURS = 4
# The critical cone has a face for each subset of the weakly active constraints.
_MOST_WEAK = 10


def classify_point(
    weighted: WeightedModel, x: np.ndarray, y: np.ndarray, error: float
) -> tuple[int, str]:
    """Return the index and the kind of a KKT point of a minimisation.

    `error` estimates the error in `x`, as a fraction of the variables' sizes.
    """
    eps, is_equality = weighted.model.eps, weighted.is_equality
    tol = max(_SAFETY * error, eps**0.5)
    here = _expand_one(weighted, x, y)
    curvature = _Curvature(here.hessian, _nearby_hessians(weighted, x, y, tol) - here.hessian, eps)

    slopes = np.linalg.norm(here.jacobian, axis=1)
    norms = np.where(slopes > 0, slopes, 1)
    normals = here.jacobian / norms[:, None]
    x_error = tol * weighted.sizes(x)[weighted.widths > 0]
    is_active = is_equality | (y > 0) | (-here.c <= np.abs(here.jacobian) @ x_error)
    # A constraint is strongly active if its force exceeds what the error in x could account for.
    gradient_error = np.abs(here.hessian) @ x_error + _ROUNDINGS * eps * np.abs(here.gradient)
    is_strong = is_equality | (y * slopes > np.abs(normals) @ gradient_error)
    _, tangent_signs = curvature.principal_directions(_null_space(normals[is_active], tol))
    index = int(np.sum(tangent_signs < 0))

    strong, weak = normals[is_strong], normals[is_active & ~is_strong]
    if len(weak) > _MOST_WEAK:
        return index, "degenerate"
    signs = set(_signs_on_cone(curvature, strong, weak, tol))
    if signs <= {1}:
        return index, "minimum"

    # Dependent constraints leave the multipliers open, and other ones may show no way down.
    cone_span = _null_space(strong, tol)
    for change in _null_space(normals[is_active].T, tol).T:
        other_y = y.copy()
        other_y[is_active] += change / norms[is_active]
        difference = _expand_one(weighted, x, other_y).hessian - here.hessian
        _, change_signs = curvature._replace(hessian=difference).principal_directions(cone_span)
        if change_signs.any():
            return index, "degenerate"

    can_rise = (is_strong & ~is_equality).any() and _has_ascent(
        here.gradient, normals[is_equality], normals[is_active & ~is_equality], tol
    )
    if -1 in signs and (can_rise or 1 in signs):
        return index, "saddle"
    return index, "maximum" if signs == {-1} else "degenerate"


def _nearby_hessians(
    weighted: WeightedModel, x: np.ndarray, y: np.ndarray, fraction: float
) -> np.ndarray:
    """Return the Hessians at a few points, with `x` and `y` moved by this relative amount."""
    hessians = []
    for seed in range(_NEIGHBOURS):
        signed = fraction * (-1) ** seed
        move = signed * weighted.widths * weighted.sizes(x) * np.asarray(probe_vector(x, seed))
        hessians.append(_expand_one(weighted, x + move, y * (1 + signed)).hessian)
    return np.array(hessians)


def _expand_one(weighted: WeightedModel, x: np.ndarray, y: np.ndarray) -> Expansion:
    """Return the derivatives at one point, with respect to the variables that are not fixed."""
    gradient, c, jacobian, hessian = (
        v[0] for v in weighted.expand(weighted.clip(x)[None], y[None])
    )
    free = np.flatnonzero(weighted.widths)
    return Expansion(gradient[free], c, jacobian[:, free], hessian[np.ix_(free, free)])


class _Curvature(NamedTuple):
    """The Lagrangian's Hessian, with its `changes` over the point's possible error."""

    hessian: np.ndarray
    changes: np.ndarray
    eps: float

    def principal_directions(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the principal directions in a subspace, and the sign of each one's curvature.

        The sign is 0 where the curvature cannot be told from zero.
        """
        values, vectors = np.linalg.eigh(basis.T @ self.hessian @ basis)
        directions = basis @ vectors
        changes = np.einsum("id,kij,jd->kd", directions, self.changes, directions)
        rounding = _ROUNDINGS * self.eps * np.linalg.norm(self.hessian)
        is_known = np.abs(values) > 2 * np.abs(changes).max(axis=0) + rounding
        return directions.T, np.where(is_known, np.sign(values), 0).astype(int)


def _signs_on_cone(
    curvature: _Curvature, strong: np.ndarray, weak: np.ndarray, tol: float
) -> Iterator[int]:
    """Yield signs of the curvature on the cone `strong @ d = 0`, `weak @ d ≤ 0`.

    Its least and its greatest value are among them, since each is taken along a principal direction
    of one of the cone's faces.
    """
    for face in itertools.product((False, True), repeat=len(weak)):
        basis = _null_space(np.vstack([strong, weak[np.array(face, bool)]]), tol)
        for direction, sign in zip(*curvature.principal_directions(basis), strict=True):
            if (weak @ direction <= tol).all() or (weak @ direction >= -tol).all():
                yield sign


def _has_ascent(
    gradient: np.ndarray, equalities: np.ndarray, inequalities: np.ndarray, tol: float
) -> bool:
    """Tell whether the objective rises along a direction that these normals allow.

    By Farkas's lemma it does, unless the gradient is in the cone of the normals.
    """
    from scipy.optimize import nnls

    _, distance = nnls(np.vstack([equalities, -equalities, inequalities]).T, gradient)
    return bool(distance > tol * np.linalg.norm(gradient))


def _null_space(rows: np.ndarray, tol: float) -> np.ndarray:
    """Return an orthonormal basis, in columns, of the vectors normal to the rows within `tol`."""
    return null_space(rows, tol) if rows.size else np.eye(rows.shape[1])
