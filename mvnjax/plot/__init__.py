"""Pictures of a table's missing cells and of a fit. They need the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from mvnjax.system.extras import require

require("matplotlib", "plot", "Plotting")

from mvnjax.plot.axes import figure_size  # noqa: E402
from mvnjax.plot.diagram import paths  # noqa: E402
from mvnjax.plot.factors import loadings, scores  # noqa: E402
from mvnjax.plot.fits import convergence, correlation, ellipse, outliers  # noqa: E402
from mvnjax.plot.tables import coverage, imputations, patterns  # noqa: E402
from mvnjax.plot.trials import means, tipping  # noqa: E402

__all__ = [
    "convergence",
    "correlation",
    "coverage",
    "ellipse",
    "figure_size",
    "imputations",
    "loadings",
    "means",
    "outliers",
    "paths",
    "patterns",
    "scores",
    "tipping",
]
