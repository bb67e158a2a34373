"""Small problems with known solutions, to try flows on. Each is an `Example`.

`ALL` maps each name to its example, and `flowopt.compare_flows` runs flows on them. A name such as
`hs6` gives the problem's number in Hock and Schittkowski, Test Examples for Nonlinear Programming
Codes (1981). The other sources are Nocedal and Wright, Numerical Optimization (2006); Moré, Garbow
and Hillstrom, Testing Unconstrained Optimization Software (1981); and Hillier and Lieberman,
Introduction to Operations Research.

Attributes:
    disc: The point of the unit disc nearest to (2, 1).
    circle: A linear objective on a circle.
    rosenbrock_disc: Rosenbrock's valley, cut off by the unit disc.
    himmelblau: Himmelblau's function in a disc, with four local minima.
    rosenbrock: Rosenbrock's valley with no constraint, number 1 of Moré, Garbow and Hillstrom.
    beale: Beale's function with no constraint, number 5 of Moré, Garbow and Hillstrom.
    maratos: Example 15.4 of Nocedal and Wright, which shows the Maratos effect.
    equality_qp: Example 16.2 of Nocedal and Wright, a quadratic program with two equalities.
    pentagon: Example 16.4 of Nocedal and Wright, the nearest point of a pentagon.
    wyndor: Hillier and Lieberman's linear program of the Wyndor Glass Company.
    hs6: Rosenbrock's valley as an equality.
    hs7: A logarithm on a closed curve.
    hs10: A linear objective in an ellipse, from far outside it.
    hs11: The point above a parabola that is nearest to (5, 0).
    hs12: A convex quadratic in an ellipse.
    hs14: The nearest point of a line within an ellipse.
    hs22: A solution at the corner of a line and a parabola.
    hs24: A nonconvex polynomial in a triangle.
    hs27: A shallow curved valley, with an equality.
    hs28: A singular quadratic on a plane.
    hs29: The largest box in an ellipsoid.
    hs32: Evtushenko's problem on a simplex, with a weakly active bound.
    hs35: A convex quadratic program.
    hs38: Two coupled valleys in a box.
    hs39: A linear objective with two curved equalities.
    hs40: A product on a curve.
    hs42: The nearest point of a cylinder.
    hs48: A singular quadratic with two linear equalities.
    rosen_suzuki: Rosen and Suzuki's convex problem, number 43 of Hock and Schittkowski.
    hs71: A nonconvex problem with an equality, an inequality and bounds.
"""

from collections.abc import Mapping
from types import MappingProxyType

from ._classics import (
    beale,
    circle,
    disc,
    equality_qp,
    himmelblau,
    maratos,
    pentagon,
    rosenbrock,
    rosenbrock_disc,
    wyndor,
)
from ._example import Example
from ._hock_schittkowski import (
    hs6,
    hs7,
    hs10,
    hs11,
    hs12,
    hs14,
    hs22,
    hs24,
    hs27,
    hs28,
    hs29,
    hs32,
    hs35,
    hs38,
    hs39,
    hs40,
    hs42,
    hs48,
    hs71,
    rosen_suzuki,
)

__all__ = [
    "Example",
    "disc",
    "circle",
    "rosenbrock_disc",
    "himmelblau",
    "rosenbrock",
    "beale",
    "maratos",
    "equality_qp",
    "pentagon",
    "wyndor",
    "hs6",
    "hs7",
    "hs10",
    "hs11",
    "hs12",
    "hs14",
    "hs22",
    "hs24",
    "hs27",
    "hs28",
    "hs29",
    "hs32",
    "hs35",
    "hs38",
    "hs39",
    "hs40",
    "hs42",
    "hs48",
    "rosen_suzuki",
    "hs71",
]

#: Every example, by its name.
ALL: Mapping[str, Example] = MappingProxyType(
    {name: globals()[name] for name in __all__ if name != "Example"}
)
