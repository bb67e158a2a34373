"""The cache on disk, which spares a later process both tracing the solver and compiling it.

`store` keeps bytes, `key` says what a request computes, and `codec` turns machine code and the
form of its result into bytes. An `Entry` joins the three.
"""

from .entry import Compiled, Entry, entry_for
from .store import default_store

__all__ = ["Compiled", "Entry", "default_store", "entry_for"]
