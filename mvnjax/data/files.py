"""Reading a table from a file."""

import os
from typing import Any

from mvnjax.errors import ValidationError


def read_file(path: str | os.PathLike[str]) -> Any:
    """A CSV file with a header, as a pandas frame."""
    import pandas as pd

    try:
        return pd.read_csv(path, float_precision="round_trip")
    except (OSError, ValueError) as error:
        raise ValidationError(f"Cannot read {os.fspath(path)!r} as CSV: {error}") from error
