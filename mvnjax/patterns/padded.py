"""Blocks for XLA: all of one shape from a short ladder, so that similar tables share a compiled program."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from mvnjax.engines.arrays import namespace
from mvnjax.engines.modes import varying
from mvnjax.engines.preferences import preferences
from mvnjax.engines.sharding import gather, put, split_over, summed_over
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array
from mvnjax.engines.xla import INVERSE, largest
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.layout import Layout, broad_layout, choose_layout, lanes_needed, padded_count
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.stack import Arrays, Block, Shared, Slots, Term, places_of, rows_of

EMPTY = -1  # the kernel of a block that only pads
_KEPT_INVERSES = 2**24  # floats


class PaddedStack(Tree):
    blocks: Block
    layout: Layout = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})

    @property
    def n_rows(self) -> int:
        return self.blocks.weights.size

    def total(self, term: Term[Shared], shared: Shared, shapes: list[tuple[int, ...]]) -> Arrays:
        """One block at a time, also when differentiated."""

        def local_sum(shared: Shared, blocks: Block) -> Arrays:
            zero: Arrays = varying(tuple(jnp.zeros(shape, blocks.values.dtype) for shape in shapes), shared, blocks)

            @partial(jax.checkpoint, policy=self._kept())
            def guarded(block: Block) -> Arrays:
                return lax.cond(
                    largest(block.kernel) == EMPTY, lambda: zero, lambda: term(shared, block, self.layout.kernels)
                )

            if len(blocks.kernel) == 1:
                return term(shared, Block(*(array[0] for array in blocks)), self.layout.kernels)
            return lax.scan(lambda total, block: (jax.tree.map(jnp.add, total, guarded(block)), None), zero, blocks)[0]

        return (local_sum if self.mesh is None else summed_over(self.mesh, local_sum))(shared, self.blocks)

    def each(self, term: Term[Shared], shared: Shared) -> Arrays:
        def local_terms(shared: Shared, blocks: Block) -> Arrays:
            return lax.map(
                jax.checkpoint(lambda block: term(shared, block, self.layout.kernels), policy=self._kept()), blocks
            )

        stacked = (local_terms if self.mesh is None else split_over(self.mesh, local_terms))(shared, self.blocks)
        return tuple(part.reshape(-1, *part.shape[3:]) for part in stacked)

    def rows(self) -> Rows:
        return rows_of(self.blocks)

    def _kept(self) -> Callable | None:
        """A derivative keeps the kernels' inverses if they fit, and else forms them again block by block."""
        floats = self.blocks.sizes.size * sum(kernel.width**2 // 2 for kernel in self.layout.kernels)
        return jax.checkpoint_policies.save_only_these_names(INVERSE) if floats <= _KEPT_INVERSES else None

    def dealt(self) -> "PaddedStack":
        """This process's blocks dealt to its devices in turn, which evens out the wide patterns."""
        assert self.mesh is not None
        order = np.arange(len(self.blocks.kernel)).reshape(-1, len(self.mesh.local_devices)).T.ravel()
        blocks = put(Block(*(array[order] for array in self.blocks)), self.mesh, split=True)
        return PaddedStack(blocks, self.layout, self.mesh)


class PaddedPlacement(NamedTuple):
    slots: Slots
    kernels: np.ndarray  # of each block
    layout: Layout
    n_blocks: int  # with the empty ones
    mesh: Mesh | None

    @classmethod
    def of(cls, runs: Runs, both_sides: bool = True, mesh: Mesh | None = None) -> "PaddedPlacement":
        """Widest patterns first, so that a block holds similar ones."""
        p = runs.missing.shape[1]
        n_missing = runs.widths
        needed = np.asarray(gather(mesh, lanes_needed(n_missing, runs.sizes, p))).sum(0)
        layout = (
            broad_layout(needed, mesh.size if mesh else 1)
            if preferences(mesh).is_broad
            else choose_layout(needed, both_sides)
        )
        width = max((kernel.width for kernel in layout.kernels), default=0)
        from_observed = (p - n_missing < n_missing) & any(kernel.observed_side for kernel in layout.kernels)
        parts = []
        kernels = []
        for side, sizes in (False, n_missing), (True, p - n_missing):
            if len(chosen := np.flatnonzero(from_observed == side)):
                members = runs.select(chosen[np.argsort(-sizes[chosen], kind="stable")])
                parts.append(Slots.of_runs(members, layout.depth, layout.lanes, width, side))
                kernels.append(layout.narrowest(parts[-1].sizes[:, 0], side))
        slots = Slots(*map(np.concatenate, zip(*parts, strict=True)))
        n_devices, each = share_of_blocks(len(slots.source), mesh)
        return cls(slots, np.concatenate(kernels), layout, n_devices * padded_count(each), mesh)

    def fill(self, rows: Rows) -> PaddedStack:
        used = len(self.kernels)

        def padded(array: Array, fill: int = 0) -> Array:
            dtype = np.int32 if array.dtype.kind == "i" else array.dtype
            if namespace(array) is not np:
                return jnp.pad(array.astype(dtype), [(0, self.n_blocks - used)] + [(0, 0)] * (array.ndim - 1))
            result = np.zeros((self.n_blocks, *array.shape[1:]), dtype)
            result[:used] = array
            if fill:
                result[used:] = fill
            return result

        *arrays, kernels = self.slots.fill(rows, self.kernels)
        return PaddedStack(Block._make([*map(padded, arrays), padded(kernels, EMPTY)]), self.layout, self.mesh)

    def places(self) -> np.ndarray:
        return places_of([self.slots])


def share_of_blocks(n_blocks: int, mesh: Mesh | None) -> tuple[int, int]:
    """This process's devices, and the most blocks that any device of the mesh gets."""
    n_devices = 1 if mesh is None else len(mesh.local_devices)
    return n_devices, int(gather(mesh, np.array(-(-n_blocks // n_devices))).max())
