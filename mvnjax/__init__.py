"""Maximum likelihood mean and covariance of multivariate normal data with missing cells.

The public names are listed in `__init__.pyi`. They load on first use, so that importing the package
is quick and the command line can print its help without JAX.
"""

import lazy_loader as _lazy_loader

from mvnjax.released import alias_old_modules as _alias_old_modules

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

# These need an extra, so `from mvnjax import *` must not load them.
__all__ = [name for name in __all__ if name not in ("numpyro", "plot", "sklearn")]

_alias_old_modules()
