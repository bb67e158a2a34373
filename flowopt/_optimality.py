"""Where pickles of format 1 look for `Residuals`."""

from ._termination.optimality import Residuals

__all__ = ["Residuals"]
