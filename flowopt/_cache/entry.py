"""Loading and saving the machine code of one request."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax.extend import source_info_util

from .._compiler import Kernel, Routine, Unsupported, host_target
from .._compiler.cache import Infinities
from .._compiler.lanes.kernel import KernelImage
from .._compiler.loops.routine import RoutineImage
from .._model.graph import KEPT_PROBLEMS
from .._model.layout import PyTree
from .._solution import Solution
from .._tracing.arguments import Key, join
from .._tracing.jaxprs import equations
from . import codec, environment
from .digest import Digest
from .key import RequestKey
from .names import Uncacheable
from .store import Store, default_store, setting

if TYPE_CHECKING:
    from .._execute.request import Request

# A file's name has two parts of this many digits. The first hashes the request without its custom
# derivatives, and the second hashes the whole key and the variant.
_DIGITS = 32
# A variant is a target, with the infinities that its kernel assumes or else one of these words.
_Variant = tuple[Hashable, Infinities | str]
_IN_LOOPS, _NO_CODE = "loops", "no code"

# JAX reuses a cached trace only under the value of this setting for which it was made.
_trace_owner = jax.make_user_context(None)


class Compiled(NamedTuple):
    """Machine code, with the pytree of the shapes that its outputs stand for."""

    code: Kernel | Routine
    results: PyTree


class _Stored(NamedTuple):
    """The content of a file.

    Attributes:
        source_lines: The user's line that made each equation, if the results name any kinks.
    """

    image: KernelImage | RoutineImage
    results: PyTree
    source_lines: list[str]


class Entry:
    """The files that hold one request's machine code. If it cannot be cached, there are none.

    `use` tells apart the programs that are made from one request, such as a solve and a batch.
    There is a file for each target and, in lanes, for each choice of infinite bounds.

    Attributes:
        graph: The traces of the problem's functions, if the request can be cached.
        derived: Whatever a caller makes from the code, and keeps for the next such request.
    """

    def __init__(self, request: "Request", use: object) -> None:
        self._store: Store | None = default_store()
        self._use, self._owner, self.derived = use, object(), dict[Hashable, Any]()
        self._has_user_code, self._prefix, self._key = False, "", ""
        self._compiled, self._revisions = dict[_Variant, Compiled](), dict[_Variant, int]()
        # Custom derivatives take long to trace, so a solve that finds no file is spared that.
        if (found := self._make_key(request, traces_rules=False)) is not None:
            self._prefix, self.graph = found.digest.hexdigest()[:_DIGITS], found.graph
            self._structures, self._has_user_code = found.structures, found.has_user_code
            self._key = "" if found.digest.has_rules else found.digest.hexdigest()

    @property
    def is_cacheable(self) -> bool:
        return self._store is not None

    @contextlib.contextmanager
    def tracing(self, request: "Request") -> Iterator[None]:
        """Return the context in which to trace what is to be saved.

        A schedule or a rule may read a global that changes. So within the context JAX uses no
        trace that it has cached for others, and afterwards the key must still be what it was.
        """
        if not self._has_user_code:
            yield
            return
        self._complete_key(request)
        with _trace_owner(self._owner):
            yield
        found = self._make_key(request)
        if found is None or found.digest.hexdigest() != self._key:
            self._store = None

    def load(
        self, request: "Request", target: Hashable, infinities: Infinities = ()
    ) -> Compiled | None:
        """Return any code that was saved for a target. The target `None` is this processor."""
        variants = (target, infinities), (target, _IN_LOOPS)
        for variant in variants:
            if variant in self._compiled:
                return self._compiled[variant]
        # A file's full name needs LLVM, whose import a miss is spared.
        if (store := self._store) is None or not store.has_prefix(self._prefix):
            return None
        self._complete_key(request)
        for variant in variants:
            with contextlib.suppress(Uncacheable, Unsupported):
                if (data := store.read(self._file_name(variant))) is not None:
                    found = self._compiled[variant] = self._decode(data)
                    self._revisions[variant] = found.code.revision
                    return found
        return None

    def save(self, compiled: Compiled | None, target: Hashable) -> None:
        """Store the code if it is new or has grown, or else note that there is none to store."""
        if (store := self._store) is None:
            return
        # A file's name needs LLVM, which may be missing.
        with contextlib.suppress(Unsupported):
            if compiled is None or not self._save_code(store, compiled, target):
                store.write(self._file_name((target, _NO_CODE)), b"")

    def may_be_saved(self, target: Hashable) -> bool:
        """Tell whether the folder can be written to, and no process has failed to store code."""
        with contextlib.suppress(Unsupported):
            store = self._store
            if store is not None and not store.obstacle():
                return store.read(self._file_name((target, _NO_CODE))) is None
        return False

    def _save_code(self, store: Store, compiled: Compiled, target: Hashable) -> bool:
        """Write the code unless its file is up to date. Return false if it cannot be encoded."""
        code = compiled.code
        variant = target, code.infinities if isinstance(code, Kernel) else _IN_LOOPS
        is_first_of_variant = self._compiled.setdefault(variant, compiled).code is code
        if is_first_of_variant and self._revisions.get(variant) != code.revision:
            self._revisions[variant] = code.revision
            try:
                if not store.obstacle():
                    store.write(self._file_name(variant), self._encode(compiled))
            except Uncacheable:
                return False
        return True

    def _encode(self, compiled: Compiled) -> bytes:
        code, results = compiled
        source_lines = self._source_lines() if getattr(results, "_kinks", ()) else []
        return codec.encode(_Stored(code.image(), results, source_lines), self._structures)

    def _decode(self, data: bytes) -> Compiled:
        image, results, source_lines = codec.decode(data, self._structures)
        results = (
            _rename_kinks(results, source_lines, self._source_lines()) if source_lines else results
        )
        kind = Kernel if isinstance(image, KernelImage) else Routine
        return Compiled(kind.from_image(image), results)

    def _make_key(self, request: "Request", traces_rules: bool = True) -> RequestKey | None:
        """Return the request's key. If it has none, give up the files and return `None`."""
        if self._store is None:
            return None
        try:
            software = environment.software()
            found = RequestKey(request, lambda: _trace_owner(self._owner), traces_rules)
            found.digest.add(software, self._use)
        except Exception:
            # If the user's code is at fault, the solve will meet the error too, and explain it.
            self._store = None
            return None
        return found

    def _complete_key(self, request: "Request") -> None:
        """Make the key that includes the custom derivatives, unless that has been done."""
        if not self._key and (found := self._make_key(request)) is not None:
            self._key = found.digest.hexdigest()

    def _file_name(self, variant: _Variant) -> str:
        (target, kind), digest = variant, Digest()
        # The note that there is no code can only cost time, so it serves whatever the rules are.
        key = "" if kind == _NO_CODE else self._key
        digest.add(key, target or host_target(), kind, environment.compiler())
        return f"{self._prefix}-{digest.hexdigest()[:_DIGITS]}"

    def _source_lines(self) -> list[str]:
        """Return the user's line that made each equation of the problem's functions."""
        found = (equation for jaxpr in self.graph.jaxprs for equation in equations(jaxpr))
        return [source_info_util.summarize(equation.source_info) for equation in found]


def entry_for(key: Key, dynamic: list[Any], use: Hashable) -> Entry:
    """Return the entry for the two parts of `split((request,))`. It is made on the first call."""
    # A Python number is weakly typed.
    types = [
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if hasattr(leaf, "dtype")
        else ()
        for leaf in dynamic
    ]
    settings = setting(), jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    if not (known := _entries(key, use, settings, *types)):
        known.append(Entry(join(key, dynamic)[0], use))
    return known[0]


@functools.lru_cache(KEPT_PROBLEMS)
def _entries(*signature: Hashable) -> list[Entry]:
    """Return the cached list that holds the entry for a signature, which the caller fills."""
    return []


def _rename_kinks(results: Solution, old: list[str], new: list[str]) -> Solution:
    """Return the results with each kink named by the line at which it now stands."""

    def rename(kink: str) -> str:
        operation, at, line = kink.partition(" at ")
        if not at:
            return kink
        moved_to = {now for before, now in zip(old, new, strict=False) if before == line}
        if len(moved_to) != 1 or len(old) != len(new):
            raise Uncacheable("a kink's line cannot be found")
        return operation + at + moved_to.pop()

    return dataclasses.replace(results, _kinks=tuple(map(rename, results._kinks)))
