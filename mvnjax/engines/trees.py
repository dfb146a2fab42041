"""Immutable records that are JAX pytrees without importing JAX."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, cast, dataclass_transform

import numpy as np

from mvnjax.engines.loading import when_jax_loads


@dataclass_transform(field_specifiers=(dataclasses.field,))
class Tree:
    """A frozen dataclass. A field's metadata may name a `converter`, or make it `static`: no leaf."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=not _defines_equality(cls))(cls)
        when_jax_loads(lambda: _register(cls))

    def __post_init__(self) -> None:
        for field in _fields(cast(type, type(self))):
            if convert := field.metadata.get("converter"):
                vars(self)[field.name] = convert(getattr(self, field.name))


def static() -> Any:
    """A field that is no leaf: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True})


def map_arrays(function: Callable, tree: Any, *others: Any) -> Any:
    """`jax.tree.map` over tuples and `Tree`s, without JAX."""
    if isinstance(tree, Tree):
        mapped = object.__new__(type(tree))
        vars(mapped).update(vars(tree))
        for name in _leaf_names(cast(type, type(tree))):
            vars(mapped)[name] = map_arrays(function, *(getattr(one, name) for one in (tree, *others)))
        return mapped
    if isinstance(tree, tuple):
        parts = [map_arrays(function, *same) for same in zip(tree, *others, strict=True)]
        return getattr(type(tree), "_make", tuple)(parts)
    return None if tree is None else function(tree, *others)


def concatenated(parts: Sequence[Any], places: Sequence[np.ndarray] | None = None) -> Any:
    """Trees of NumPy arrays as one, along the first axis. `places` say where their entries go, if not in turn."""
    order = slice(None) if places is None else np.argsort(np.concatenate(places))
    return map_arrays(lambda *pieces: np.concatenate(pieces)[order], *parts)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    map_arrays(found.append, tree)
    return found


def _defines_equality(cls: type) -> bool:
    """Whether the class or a parent wrote `==` itself, in place of the one that a dataclass gets."""
    parameters = getattr(cls, "__dataclass_params__", None)
    return "__eq__" in vars(cls) or (parameters is not None and not parameters.eq)


@cache
def _leaf_names(cls: type) -> list[str]:
    return [field.name for field in _fields(cls) if not field.metadata.get("static")]


@cache
def _fields(cls: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(cls)


def _register(cls: type) -> None:
    from jax import export
    from jax.tree_util import GetAttrKey, register_pytree_with_keys

    leaves = _leaf_names(cls)
    static = [field.name for field in _fields(cls) if field.name not in leaves]

    def flatten(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(tree, name) for name in leaves], tuple(getattr(tree, name) for name in static)

    def with_keys(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
        children, fixed = flatten(tree)
        return list(zip(map(GetAttrKey, leaves), children, strict=True)), fixed

    def unflatten(fixed: Any, children: Any) -> Any:
        tree: Any = object.__new__(cls)  # JAX may put anything in a leaf, so nothing is converted
        vars(tree).update(zip([*static, *leaves], [*fixed, *children], strict=True))
        return tree

    register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    if cls.__module__.startswith("mvnjax."):  # exported programs hold these names
        with suppress(ValueError):  # the module has been loaded again
            export.register_pytree_node_serialization(
                cls,
                serialized_name=f"mvnjax.{cls.__name__}",
                serialize_auxdata=lambda fixed: json.dumps(fixed).encode(),
                deserialize_auxdata=lambda text: tuple(json.loads(bytes(text))),
            )
