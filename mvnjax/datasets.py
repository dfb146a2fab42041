"""Small tables with missing cells. All but `trial` are read-only NumPy arrays with NaN.

Attributes:
    apple: 18 x 2. The size of each tree's crop, and the percentage of wormy fruit. From Snedecor and
        Cochran, *Statistical Methods*, with the missing cells of Little and Rubin (1987),
        *Statistical Analysis with Missing Data*.
    missvals: 13 x 5. Four ingredients of cement and the heat it gave off. From Draper and Smith
        (1966), *Applied Regression Analysis*, with the missing cells of Little and Rubin (1987).
    airquality: 153 x 6. Daily ozone, sunlight, wind and temperature in New York from May to September
        1973, with month and day. From R's `datasets` package; collected by the New York State
        Department of Conservation and the US National Weather Service.
    trial: A long pandas frame for `mmrm`, with the columns `id`, `arm`, `site`, `baseline`, `visit` and `change`. It is
        simulated: 120 subjects, four visits, and dropout that follows the last outcome. Each use gives a new copy.
"""

from typing import Any

import numpy as np

from mvnjax.data.examples import example_path

__all__ = ["airquality", "apple", "missvals", "trial"]  # noqa: F822  (the last is made on request)


def _load(name: str) -> np.ndarray:
    values = np.genfromtxt(example_path(name), delimiter=",", skip_header=1)
    values.flags.writeable = False
    return values


apple = _load("apple")
missvals = _load("missvals")
airquality = _load("airquality")


def __getattr__(name: str) -> Any:
    if name != "trial":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import pandas as pd

    return pd.read_csv(example_path(name))


def __dir__() -> list[str]:
    return __all__
