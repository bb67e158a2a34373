"""The second-order conditions at a KKT point, as in section 12.5 of Nocedal and Wright."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._linalg.arrays import probe_vector
from .expansion import Expansion, ScaledModel

# A point is taken to be known to this many times its estimated error, and never to better than the
# square root of the machine epsilon, which is how well a double root can be found.
_SAFETY = 4
# A curvature below this many machine epsilons of the Hessian's norm is rounding.
_ROUNDINGS = 16
# The Hessian is evaluated at this many points nearby, to see how well it is known.
_NEIGHBOURS = 4
# The critical cone has a face for each subset of the weakly active constraints.
_MOST_WEAK = 10


def classify(scaled: ScaledModel, x: np.ndarray, y: np.ndarray, error: float) -> tuple[int, str]:
    """Return the index and the kind of a KKT point of a minimisation.

    `error` estimates the error in `x`, as a share of the variables' sizes.
    """
    eps, is_free = scaled.model.eps, scaled.widths > 0
    doubt, sizes = max(_SAFETY * error, eps**0.5), scaled.sizes(x)
    probes = [doubt * np.asarray(probe_vector(x, seed)) for seed in range(_NEIGHBOURS)]
    here = _expand_one(scaled, x, y)
    hessians = [
        _expand_one(
            scaled, x + sign * scaled.widths * sizes * probe, y * (1 + sign * doubt)
        ).hessian
        for sign, probe in zip(itertools.cycle((1, -1)), probes)
    ]
    curvature = _Curvature(here.hessian, np.array(hessians) - here.hessian, eps)

    reach, slopes = doubt * sizes[is_free], np.linalg.norm(here.jacobian, axis=1)
    normals = here.jacobian / np.where(slopes > 0, slopes, 1)[:, None]
    is_active = scaled.is_equality | (y > 0) | (-here.c <= np.abs(here.jacobian) @ reach)
    # A constraint is strongly active if its force exceeds what the error in x could account for.
    noise = np.abs(normals) @ (
        np.abs(here.hessian) @ reach + _ROUNDINGS * eps * np.abs(here.gradient)
    )
    is_held = scaled.is_equality | (y * slopes > noise)
    tangents = _null_space(normals[is_active], doubt)
    index = int(np.sum(curvature.signs(tangents)[1] < 0))

    weak = normals[is_active & ~is_held]
    if len(weak) > _MOST_WEAK:
        return index, "degenerate"
    signs = set(_signs_on_cone(curvature, normals[is_held], weak, doubt))
    if signs <= {1}:
        return index, "minimum"

    # Dependent constraints leave the multipliers open, and other ones may show no way down.
    cone = _null_space(normals[is_held], doubt)
    for change in _null_space(normals[is_active].T, doubt).T:
        other = y.copy()
        other[is_active] += change / np.where(slopes > 0, slopes, 1)[is_active]
        difference = _expand_one(scaled, x, other).hessian - here.hessian
        if curvature._replace(hessian=difference).signs(cone)[1].any():
            return index, "degenerate"

    is_inequality = ~scaled.is_equality
    can_rise = (is_held & is_inequality).any() and _has_ascent(
        here.gradient, normals[scaled.is_equality], normals[is_active & is_inequality], doubt
    )
    if -1 in signs and (can_rise or 1 in signs):
        return index, "saddle"
    return index, "maximum" if signs == {-1} else "degenerate"


def _expand_one(scaled: ScaledModel, x: np.ndarray, y: np.ndarray) -> Expansion:
    """Return the derivatives at one point, with respect to the variables that are not fixed."""
    gradient, c, jacobian, hessian = (v[0] for v in scaled.expand(scaled.clip(x)[None], y[None]))
    free = np.flatnonzero(scaled.widths)
    return Expansion(gradient[free], c, jacobian[:, free], hessian[np.ix_(free, free)])


class _Curvature(NamedTuple):
    """The Lagrangian's Hessian, with its `changes` over the point's possible error."""

    hessian: np.ndarray
    changes: np.ndarray
    eps: float

    def signs(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    curvature: _Curvature, held: np.ndarray, weak: np.ndarray, doubt: float
) -> Iterator[int]:
    """Yield signs of the curvature on the cone `held @ d = 0`, `weak @ d ≤ 0`.

    Its least and its greatest value are among them, since each is taken along a principal direction
    of one of the cone's faces.
    """
    for face in itertools.product((False, True), repeat=len(weak)):
        basis = _null_space(np.vstack([held, weak[np.array(face, bool)]]), doubt)
        for direction, sign in zip(*curvature.signs(basis), strict=True):
            if (weak @ direction <= doubt).all() or (weak @ direction >= -doubt).all():
                yield sign


def _has_ascent(
    gradient: np.ndarray, equalities: np.ndarray, inequalities: np.ndarray, doubt: float
) -> bool:
    """Tell whether the objective rises along a direction that these normals allow.

    By Farkas's lemma it does, unless the gradient is in the cone of the normals.
    """
    from scipy.optimize import nnls

    _, distance = nnls(np.vstack([equalities, -equalities, inequalities]).T, gradient)
    return bool(distance > doubt * np.linalg.norm(gradient))


def _null_space(rows: np.ndarray, doubt: float) -> np.ndarray:
    """Return an orthonormal basis, in columns, of the vectors that are normal to these rows."""
    return null_space(rows, doubt) if rows.size else np.eye(rows.shape[1])
