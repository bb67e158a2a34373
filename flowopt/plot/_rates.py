"""Fitting a rate of convergence to the tail of an error."""

from typing import NamedTuple

import numpy as np
from scipy.stats import theilslopes

# The error is sampled at this many levels, so that a long plateau weighs no more than one point.
_LEVELS = 60
# Fewer points than this would pass for a line by chance.
_FEWEST_POINTS = 5
# A stretch is straight if its deviation from a line is below this fraction of its fall, in
# logarithms. Failing that, a noisy error may deviate by the second fraction over most of its fall.
_STRAIGHT, _ROUGHLY_STRAIGHT = 0.025, 0.05
# It must fall by this factor or, if the whole error falls by less than its square, half as far.
_LEAST_FALL = 10
# An error that falls by less than this factor shows no rate.
_LEAST_VISIBLE_FALL = 3
# Over a smaller ratio of times, any bend would pass for a power law.
_SHORTEST_POWER = 5
# An error has met a floor if its last fall takes this much longer, in log u, than the one before.
_SLOWING = 1.5
# Within this factor of a floor, the error is bent by it.
_ABOVE_FLOOR = 20


class Rate(NamedTuple):
    """An error's law within a span of u: exp(intercept + slope·u), or exp(intercept)·u^slope."""

    is_power: bool
    slope: float
    intercept: float
    span: tuple[float, float]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self.intercept + self.slope * (np.log(u) if self.is_power else u))

    def formula(self, variable: str) -> str:
        """Return the law as a label, such as "exp(−0.500 t)" or "t^−2.00"."""
        slope = f"{self.slope:#.3g}".rstrip(".").replace("-", "−")
        return f"{variable}^{slope}" if self.is_power else f"exp({slope} {variable})"


def fit_rate(u: np.ndarray, error: np.ndarray) -> Rate | None:
    """Fit an exponential or a power law to the last stretch of an error that follows either.

    An error that oscillates is fitted by its envelope. A floor of noise follows neither law, and so
    is passed over. The result is `None` if no stretch does, as when convergence is superlinear.
    """
    u, logs = _falling_points(u, error)
    if len(u) < _FEWEST_POINTS or (fall := logs[0] - logs[-1]) < np.log(_LEAST_VISIBLE_FALL):
        return None
    chosen = np.unique(np.searchsorted(-logs, -np.linspace(logs[0], logs[-1], _LEVELS)))
    u, logs = u[chosen], logs[chosen]
    rate = _fit_last_stretch(u, logs, _STRAIGHT, min(np.log(_LEAST_FALL), fall / 2))
    return rate or _fit_last_stretch(u, logs, _ROUGHLY_STRAIGHT, fall / 2)


def _falling_points(u: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return u and log(error) at the points that are above all later ones, down to any floor."""
    known = np.isfinite(u) & np.isfinite(error) & (error > 0)
    u, logs = u[known].astype(float), np.log(error[known].astype(float))
    highest_to_come = np.maximum.accumulate(np.append(logs, [-np.inf])[::-1])[::-1][1:]
    u, logs = u[logs > highest_to_come], logs[logs > highest_to_come]
    if not len(u) or logs[0] - logs[-1] < np.log(_LEAST_VISIBLE_FALL * _ABOVE_FLOOR):
        return u, logs
    # A power law takes the same ratio of times for each equal fall, and an exponential takes less.
    last_levels = logs[-1] + np.log(_LEAST_VISIBLE_FALL) * np.array([2, 1, 0])
    early, middle, late = np.interp(-last_levels, -logs, u)
    has_floor = early > 0 and np.log(late / middle) > _SLOWING * np.log(middle / early)
    is_kept = logs >= logs[-1] + (np.log(_ABOVE_FLOOR) if has_floor else 0)
    return u[is_kept], logs[is_kept]


def _fit_last_stretch(
    u: np.ndarray, logs: np.ndarray, tolerance: float, least_fall: float
) -> Rate | None:
    """Fit the longest of the straight stretches that end latest, if there is one."""
    # An exponential is straight against u, and a power law against log u.
    axes = {False: u, True: np.log(np.where(u > 0, u, np.nan))}
    for end in range(len(u), _FEWEST_POINTS - 1, -1):
        for start in range(end - _FEWEST_POINTS + 1):
            if (fall := logs[start] - logs[end - 1]) < least_fall:
                break
            may_be_power = u[end - 1] >= _SHORTEST_POWER * u[start]
            laws = (False, True) if may_be_power else (False,)
            deviation, is_power = min(
                (_deviation(axes[law][start:end], logs[start:end]), law) for law in laws
            )
            if deviation <= tolerance * fall:
                # The transient still bends the first part, and noise may bend the last few points.
                tail = slice(min(start + (end - start) // 3, end - _FEWEST_POINTS), end)
                slope, intercept, *_ = theilslopes(logs[tail], axes[is_power][tail], method="joint")
                return Rate(is_power, slope, intercept, (u[tail][0], u[tail][-1]))
    return None


def _deviation(u: np.ndarray, logs: np.ndarray) -> float:
    """Return the root mean square of the residuals of a line, or infinity if there is no line."""
    u, logs = u - u.mean(), logs - logs.mean()
    return float(np.std(logs - u * (u @ logs) / (u @ u))) if u @ u > 0 else np.inf
