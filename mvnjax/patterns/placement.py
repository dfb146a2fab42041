"""Choosing the layout of a table's rows, by the engine and by what is known of the holes."""

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.engines.arrays import on_host
from mvnjax.engines.types import Array, Bool, Mesh
from mvnjax.patterns.exact import ExactPlacement
from mvnjax.patterns.runs import Runs, find_runs
from mvnjax.patterns.stack import Placement


def place(
    engine: Engine,
    observed: Bool[Array, "n p"],
    runs: Runs | None = None,
    both_sides: bool = True,
    mesh: Mesh | None = None,
) -> Placement:
    """Where each row goes: by pattern if the patterns are known, and else by its count of holes.

    Without `both_sides` no pattern is worked from its observed columns, which suits a pass that keeps their matrices.
    """
    if not on_host(observed):
        from mvnjax.patterns.traced import TracedPlacement

        return TracedPlacement.of(observed, mesh)
    runs = find_runs(~np.asarray(observed)) if runs is None else runs
    if engine is NUMPY:
        return ExactPlacement.of(runs, both_sides)
    from mvnjax.patterns.padded import PaddedPlacement

    return PaddedPlacement.of(runs, both_sides, mesh)
