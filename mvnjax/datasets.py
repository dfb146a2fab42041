"""Small tables with missing cells, as read-only NumPy arrays with NaN.

Attributes:
    apple: 18 x 2. The size of each tree's crop, and the percentage of wormy fruit. From Snedecor and
        Cochran, *Statistical Methods*, with the missing cells of Little and Rubin (1987),
        *Statistical Analysis with Missing Data*.
    missvals: 13 x 5. Four ingredients of cement and the heat it gave off. From Draper and Smith
        (1966), *Applied Regression Analysis*, with the missing cells of Little and Rubin (1987).
    airquality: 153 x 6. Daily ozone, sunlight, wind and temperature in New York from May to September
        1973, with month and day. From R's `datasets` package; collected by the New York State
        Department of Conservation and the US National Weather Service.
"""

import numpy as np

from mvnjax.data.examples import example_path

__all__ = ["airquality", "apple", "missvals"]


def _load(name: str) -> np.ndarray:
    values = np.genfromtxt(example_path(name), delimiter=",", skip_header=1)
    values.flags.writeable = False
    return values


apple = _load("apple")
missvals = _load("missvals")
airquality = _load("airquality")
