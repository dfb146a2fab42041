"""Work that needs JAX, put off until someone imports it.

Waiting for our own first use of JAX would be too late for a solver that is passed into a user's `jit`.
"""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def when_jax_loads(task: Callable[[], None]) -> None:
    """Run the task now if JAX is imported, and else right after it is."""
    if "jax" in sys.modules:
        task()
        return
    _hook.waiting.append(task)
    if _hook not in sys.meta_path:
        sys.meta_path.insert(0, _hook)


class _ImportHook:
    """Finds JAX as Python would, and runs the waiting tasks once it has loaded."""

    def __init__(self) -> None:
        self.waiting: list[Callable[[], None]] = []
        self._finding = False

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax" or self._finding:
            return None
        self._finding = True
        try:
            spec = find_spec(name)
        finally:
            self._finding = False
        loader: Any = spec and spec.loader
        if loader is not None:
            load = loader.exec_module

            def load_and_run(module: ModuleType) -> None:
                load(module)
                while module.__name__ == name and self.waiting:
                    self.waiting.pop()()

            loader.exec_module = load_and_run
        return spec


_hook = _ImportHook()
