"""Importing what only an extra installs."""

from importlib import import_module
from types import ModuleType

from mvnjax.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if not (isinstance(error, ModuleNotFoundError) and error.name in (package, module)):
            raise MissingExtraError(
                f"{purpose} needs {package}, which is installed but cannot be imported ({error}). "
                f"It may be too old for its neighbours. Upgrade it with: pip install --upgrade {package}"
            ) from error
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. "
            f'Install it with: pip install "mvnjax[{extra}]" (in a clone: pip install ".[{extra}]")'
        ) from error
