"""Immutable records that are JAX pytrees without importing JAX."""

import dataclasses
from typing import Any, dataclass_transform

from mvnjax.engines.loading import when_jax_loads


@dataclass_transform(field_specifiers=(dataclasses.field,))
class Tree:
    """A frozen dataclass. A field's metadata may name a `converter`, or make it `static`: no leaf."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq="__eq__" not in vars(cls))(cls)
        when_jax_loads(lambda: _register(cls))

    def __post_init__(self) -> None:
        for field in _fields(type(self)):
            if convert := field.metadata.get("converter"):
                vars(self)[field.name] = convert(getattr(self, field.name))


def _fields(cls: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(cls)


def _register(cls: type) -> None:
    from jax.tree_util import GetAttrKey, register_pytree_with_keys

    static = [field.name for field in _fields(cls) if field.metadata.get("static")]
    leaves = [field.name for field in _fields(cls) if field.name not in static]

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
