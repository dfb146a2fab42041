"""What `multiple_impute` returns."""

from typing import Any

from mvnjax.stored import Stored, unlisted


@unlisted
class Imputations(Stored, list[Any]):
    """A list of filled tables, with the `warnings` that were issued for it."""

    warnings: tuple[str, ...] = ()
