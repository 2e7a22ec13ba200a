"""From objects to JSON and one run of array bytes, and back.

A JSON list is a kind followed by its contents; any other JSON value stands for itself.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jdlm.models.immutable import Structural
from jdlm.workflow.storage import laws, tables
from jdlm.workflow.storage.classes import CLASSES

_NAMES = {cls: name for name, cls in CLASSES.items()}
_CACHES = {"_convergence"}


class MissingFunctionError(ValueError):
    pass


class Encoder:
    """Collects ``arrays``, and the user's ``functions`` under the names that stand for them."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.functions: dict[str, Callable[..., Any]] = {}
        self._size = 0

    def __call__(self, value: Any, where: str = "function") -> Any:
        if isinstance(value, Structural):
            return ["structural", float(value)]
        if isinstance(value, np.ndarray | jax.Array | np.number | np.bool_):
            return self._array(value)
        if isinstance(value, float) and not math.isfinite(value):
            return ["float", str(value)]
        if value is None or isinstance(value, str | int | float):
            return value
        if type(value) in _NAMES:
            fields = value._asdict() if hasattr(value, "_fields") else vars(value)
            return [
                "object",
                _NAMES[type(value)],
                self._fields({k: x for k, x in fields.items() if k not in _CACHES}),
            ]
        if isinstance(value, laws.KINDS):
            name, arguments = laws.arguments_of(value)
            return ["law", name, self._fields(arguments)]
        if isinstance(value, Mapping):
            return ["dict", *map(self, [x for pair in value.items() for x in pair])]
        if isinstance(value, list | range) or type(value) is tuple:
            return ["tuple" if type(value) is tuple else "list", *map(self, value)]
        if (parts := tables.parts_of(value)) is not None:
            return [parts[0], *map(self, parts[1:])]
        if callable(value):
            return ["function", self._named(value, where)]
        raise TypeError(
            f"A file cannot hold a {type(value).__name__}. Use jdlm's own classes, or pickle the "
            "fit."
        )

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self(value, name) for name, value in fields.items()}

    def _array(self, value: Any) -> list[Any]:
        if (array := np.asarray(value)).dtype.kind not in "biuf":
            return ["objects", self(array.tolist())]
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        self.arrays.append(array)
        start, self._size = self._size, self._size + array.nbytes
        return [
            "scalar" if isinstance(value, np.generic) else "array",
            array.dtype.str,
            list(array.shape),
            start,
        ]

    def _named(self, function: Callable[..., Any], field: str) -> str:
        for name in [name for name, known in self.functions.items() if known is function]:
            return name
        name = field if field not in self.functions else f"{field}_{len(self.functions) + 1}"
        self.functions[name] = function
        return name


def decoded(node: Any, data: bytes, functions: Mapping[str, Callable[..., Any]]) -> Any:
    def fields(given: dict[str, Any]) -> dict[str, Any]:
        return {name: decoded(value, data, functions) for name, value in given.items()}

    if not isinstance(node, list):
        return node
    kind, *rest = node
    if kind in ("array", "scalar"):
        dtype, shape, start = np.dtype(rest[0]), *rest[1:]
        if dtype.kind not in "biuf":
            raise KeyError(rest[0])
        array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape).copy()
        return array if kind == "array" else array[()]
    if kind == "object":
        if issubclass(cls := CLASSES[rest[0]], tuple):
            return cls(**fields(rest[1]))
        vars(value := object.__new__(cls)).update(fields(rest[1]))
        return value
    if kind == "law":
        return laws.built(rest[0], fields(rest[1]))
    if kind == "function" and rest[0] not in functions:
        raise MissingFunctionError(
            "This fit used a function of yours, and files hold no code. Pass it again, as "
            f"jdlm.load(path, functions={{{rest[0]!r}: ...}})."
        )
    parts = [decoded(part, data, functions) for part in rest]
    return functions[rest[0]] if kind == "function" else _BUILDERS[kind](*parts)


_BUILDERS: dict[str, Callable[..., Any]] = tables.BUILDERS | {
    "structural": Structural,
    "float": float,
    "list": lambda *parts: list(parts),
    "tuple": lambda *parts: parts,
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "objects": lambda items: np.array(items, object),
}
