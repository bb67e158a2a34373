"""The updates of μ and σ under quasi-Newton steps, which would take long to come near the path.

μ follows the mean of the products that should equal it (Nocedal, Wächter and Waltz, 2009), and the
multiplier estimate λ follows y, after any fair step.
"""

import numpy as np

from ..._backend import Array, choose, xp
from ..._linalg.arrays import inf_norm
from ..._termination.optimality import OptimalityTest, meets_tolerance
from .. import barrier
from ..boundary import LONG_STEP
from ..kkt import KKT, Linearisation, Path, Point
from ..line_search import ROUNDINGS, LastStep
from ..start import FIRST_SIGMA

# A shorter step says that μ has run ahead of the point, and nothing of σ.
_FAIR_STEP = 0.3
# μ is these fractions of the mean product, after a fair step and after a long one. A lower μ would
# pin variables to bounds that they have yet to leave.
_FAIR_FRACTION, _WHOLE_FRACTION = 0.7, 0.3
# With fewer barriers than this that is less likely, and `caution` falls in proportion, to this.
_MANY_BARRIERS, _LEAST_CAUTION = 300, 0.03
# σ falls if a step would leave the first fraction of the violation. Below the second it rises,
# since a stiff penalty refuses steps along a curved constraint. It changes by this factor.
_MUCH_LEFT, _LITTLE_LEFT, _STIFFENING = 0.1, 1e-5, 10


def centrality(
    kkt: KKT, point: Point, path: Path, at: Linearisation, last: LastStep
) -> barrier.Centrality:
    """Return a `Centrality` that is near the path if the last step exceeded `_FAIR_STEP`."""
    gap = xp.maximum(kkt.barriers, 1) * path.mu
    return barrier.Centrality(inf_norm(at.c + point.s), gap + np.inf, last.primal > _FAIR_STEP, gap)


def caution(kkt: KKT) -> Array:
    """Return a factor of at most 1 that grows with the number of barriers.

    The larger it is, the more slowly μ falls and the bounds are approached.
    """
    return xp.clip(kkt.barriers / _MANY_BARRIERS, _LEAST_CAUTION, 1)


def lower_mu(kkt: KKT, point: Point, at: Linearisation, last: LastStep, needed_gap: Array) -> Array:
    """Return the next μ as a fraction of the mean complementary product.

    The fraction is smaller after a long step.
    """
    count = xp.maximum(kkt.barriers, 1)
    fraction = _WHOLE_FRACTION * caution(kkt)
    fraction = xp.where(last.primal >= LONG_STEP, fraction, _FAIR_FRACTION)
    mu = fraction * barrier.mean_product(kkt, point, at)
    # A variable beside a weak bound can need far less than the gap does.
    return xp.maximum(mu, needed_gap * kkt.model.eps**0.5 / count)


def next_penalty(
    kkt: KKT,
    point: Point,
    path: Path,
    at: Linearisation,
    last: LastStep,
    test: OptimalityTest,
    is_met: Array,
) -> Path:
    """Return the path with the next σ and λ."""
    eps, is_fair = kkt.model.eps, last.primal > _FAIR_STEP
    is_rounding = inf_norm(at.c + point.s) <= ROUNDINGS**2 * at.rounding
    stiffens = is_fair & (last.left > _MUCH_LEFT) & ~is_met & ~is_rounding
    relaxes = is_fair & (last.left < _LITTLE_LEFT)
    sigma = xp.where(relaxes, xp.minimum(_STIFFENING * path.sigma, FIRST_SIGMA), path.sigma)
    sigma = xp.where(stiffens, xp.maximum(sigma / _STIFFENING, eps**1.25), sigma)
    # The test of curvature is to look only along the active constraints.
    sigma = xp.where(meets_tolerance(test.residuals, test.tol), xp.minimum(sigma, eps**0.5), sigma)
    return Path(path.mu, sigma, choose(is_fair, point.y, path.estimate))
