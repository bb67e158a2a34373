"""Loading a module's code, which reaches all that lies outside it through symbols."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..llvm.engine import ObjectCode, load_objects
from .layout import ArrayType
from .memory import constant_block
from .runtime import PythonCallback

ENTRY = "function0"


class ModuleImage(NamedTuple):
    """A module's code and what its symbols stand for, with no address.

    Attributes:
        callbacks: The arguments of each `PythonCallback`.
        callees: The places, among the images before this one, of the modules that it calls.
    """

    code: ObjectCode
    constants: list[np.ndarray]
    callbacks: list[tuple[Callable[..., object], list[ArrayType], list[ArrayType]]]
    callees: list[int]


class Imports:
    """The constant blocks, the callbacks and the other modules that a module refers to."""

    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self.callbacks: list[PythonCallback] = []
        self.callees: list[LoadedModule] = []
        self.addresses: dict[str, int] = {}
        self._symbols: dict[int, str] = {}

    def symbol(self, value: "np.ndarray | PythonCallback | LoadedModule") -> str:
        """Return the symbol for a value's address or, for a callback, for its number."""
        if id(value) not in self._symbols:
            if isinstance(value, np.ndarray):
                name, address = f"constant{len(self.constants)}", value.ctypes.data
                self.constants.append(value)
            elif isinstance(value, PythonCallback):
                name, address = f"callback{len(self.callbacks)}", value.number
                self.callbacks.append(value)
            else:
                name, address = f"callee{len(self.callees)}", value.address
                self.callees.append(value)
            self._symbols[id(value)], self.addresses[name] = f"@{name}", address
        return self._symbols[id(value)]

    def declarations(self) -> str:
        """Return the IR that declares the symbols."""
        return "".join(
            f"declare void @{name}(ptr, ptr)\n"
            if name.startswith("callee")
            else f"@{name} = external global [0 x i8]\n"
            for name in self.addresses
        )


class LoadedModule:
    """A module in memory. It keeps alive all that its code refers to.

    Attributes:
        address: That of its first function.
    """

    def __init__(self, code: ObjectCode, imports: Imports) -> None:
        self._code, self._imports = code, imports
        self._engine = load_objects([code], imports.addresses)
        self.address = self._engine.get_function_address(ENTRY)

    @classmethod
    def from_images(cls, images: Sequence[ModuleImage]) -> "LoadedModule":
        """Load the modules that `images` described, and return the last."""
        loaded: list[LoadedModule] = []
        for image in images:
            imports = Imports()
            for values in image.constants:
                imports.symbol(constant_block(values))
            for arguments in image.callbacks:
                imports.symbol(PythonCallback(*arguments))
            for place in image.callees:
                imports.symbol(loaded[place])
            loaded.append(cls(image.code, imports))
        return loaded[-1]

    def images(self) -> list[ModuleImage]:
        """Describe all the modules that this one reaches, each after its callees, and then it."""
        images, places = list[ModuleImage](), dict[LoadedModule, int]()

        def visit(module: LoadedModule) -> int:
            if module not in places:
                imports = module._imports
                callees = [*map(visit, imports.callees)]
                callbacks = [(c.function, c.inputs, c.outputs) for c in imports.callbacks]
                places[module] = len(images)
                images.append(ModuleImage(module._code, imports.constants, callbacks, callees))
            return places[module]

        visit(self)
        return images
