"""What an engine does. The modules `numpy` and `xla` beside this one are the two engines."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

from mvnjax.engines.types import Array, Bool, Float, Int, Number, Truth

HALF = 0.5 - 1e-6  # of the weight, for a median; the margin keeps the rounding of a sum from deciding a tie

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable)


class Inverted(NamedTuple):
    """For each lane's A: the packed A⁻¹, the rows times A⁻¹, and log|A|."""

    triangle: Float[Array, "entries lanes"]
    rows: Float[Array, "depth size lanes"]
    logdet: Float[Array, " lanes"]


class Dense(NamedTuple):
    """Rows r under the observed part of a covariance. Each of the n patterns has `depth` rows."""

    precision: Float[Array, "n p p"]  # P = Σ_OO⁻¹, padded with zeros
    solved: Float[Array, "n depth p"]  # u = Pr
    expected: Float[Array, "n depth p"]  # Σu: r, with its missing cells filled
    distance: Float[Array, "n depth"]  # rᵀu
    logdet: Float[Array, " n"]  # log|Σ_OO|
    unknown: Float[Array, "B p p"] | None  # the weighted sum of the conditional covariances Σ − ΣPΣ, for each Σ
    diagonal: Float[Array, "n p"]  # of P. A program that needs no more of P then need not form it


class Engine(Protocol):
    """Array operations, loops and branches, and some routines for small matrices.

    Several problems lie on a first axis of NumPy's arrays, written `*B`. XLA gets that axis from `vmap`.
    """

    NAME: str
    xp: ModuleType  # numpy or jax.numpy

    def dot(self, a: Array, b: Array) -> Array:
        """`a @ b` at full precision."""

    def products(self, a: Float[Array, "*B i n"], b: Float[Array, "*B j n"]) -> Float[Array, "*B i j"]:
        """`a @ b.T`, for long rows."""

    def weighted_products(self, rows: Float[Array, "*B p n"], weights: Float[Array, "*B n"]) -> Float[Array, "*B p p"]:
        """`rows * weights @ rows.T`, for weights that are not negative."""

    def add_up(self, array: Array) -> Array:
        """The sum over the first axis."""

    def add_products(self, a: Array, b: Array) -> Array:
        """The sum of `a * b` over the first axis."""

    def take(self, array: Array, index: Array | tuple[Array, ...]) -> Array:
        """`array[index]`, for an index that is in bounds and not negative."""

    def row_of(self, array: Array, j: Number) -> Array:
        """`array[j]` for a loop's counter."""

    def scatter_add(self, target: Array, places: Array, values: Array) -> Array:
        """`target` with the values added at its flattened places. The caller gives `target` up."""

    def scatter_lanes(self, target: Array, places: Array, values: Array, sizes: Int[Array, " lanes"]) -> Array:
        """The same for the rows that `invert` gives. Within the `sizes`, places are distinct and hold 0 so far."""

    def with_row(self, target: Float[Array, "*B k q"], place: Number, row: Float[Array, "*B q"]) -> Array:
        """`target` with the row at that place, unless it is −1. The caller gives `target` up."""

    def constant(self, array: T) -> T:
        """The value without its derivative."""

    def choose(self, condition: Truth, if_true: T, if_false: T) -> T:
        """`where` over two pytrees. The condition's axes are the first ones of each array."""

    def largest(self, number: Number | Truth) -> Array:
        """The largest of one number over all problems, those of a `vmap` too, so that all can take one branch."""

    def count(self, condition: Truth) -> Number:
        """For how many problems a condition holds, likewise."""

    def switch(self, number: Number | Truth, branches: Sequence[Callable[[], T]]) -> T:
        """Run one of the branches."""

    def loop(self, count: int | Array, step: Callable[[Array, T], T], carry: T) -> T:
        """`carry = step(j, carry)` for j below `count`."""

    def repeat(self, condition: Callable[[T], Truth], step: Callable[[T], T], carry: T) -> T:
        """`carry = step(carry)` while the condition holds. A problem for which it no longer does keeps its carry."""

    def stack(self, count: int, term: Callable[[Array], T]) -> T:
        """`term(j)` for j below `count`, along a new first axis."""

    def compile(self, function: Function, static: tuple[str, ...] = ()) -> Function:
        """The pure function as this engine runs it. Arguments named as `static` are keywords, and no arrays."""

    def to_host(self, tree: T) -> T:
        """The same structure with NumPy arrays."""

    def invert_lower(self, lower: Array) -> Array:
        """The inverse of a lower triangular matrix with no 0 on its diagonal."""

    def cholesky(self, cov: Float[Array, "*B p p"]) -> tuple[Float[Array, "*B p p"], Float[Array, "*B p p"]]:
        """The lower Cholesky factor and its inverse; NaN if `cov` is not positive definite."""

    def inverse_factors(self, triangle: Float[Array, "entries lanes"], size: int) -> Float[Array, "size size lanes"]:
        """L⁻¹ for each lane's packed A = LLᵀ."""

    def eigh(self, matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The eigenvalues of a symmetric matrix, falling, and its eigenvectors as columns; NaN unless it is finite."""

    def svd(self, matrix: Float[Array, "k p"]) -> tuple[Float[Array, " k"], Float[Array, "k p"]]:
        """The singular values of a wide matrix, falling, and its right singular vectors as rows; with no derivative."""

    def low_median(self, values: Float[Array, "*B n p"], weights: Float[Array, "*B n p"]) -> Float[Array, "*B p"]:
        """Each column's least value with half of the weight at or below it; with no derivative."""

    def log_determinants(self, covs: Float[Array, "B p p"]) -> Float[Array, " B"]:
        """Not finite unless the matrix is positive definite; with no derivative."""

    def conditional_covs(self, covs: Float[Array, "B p p"], observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
        """Each pattern's Σ_MM − Σ_MO Σ_OO⁻¹ Σ_OM, padded with zeros. Elimination keeps its thin directions.

        One covariance has all the patterns, or each has one.
        """

    def solve_observed(
        self,
        covs: Float[Array, "B p p"],
        rows: Float[Array, "n depth p"],
        observed: Bool[Array, "n p"],
        weights: Float[Array, " n"] | None = None,
    ) -> Dense:
        """The dense form: p³ for each pattern, and no indexing by it. The rows are 0 in their missing cells.

        Each symmetric covariance has an equal run of the patterns; on XLA one has them all, or each has one. With
        `weights` the covariances are on the standardised scale.
        """

    def invert(
        self,
        triangle: Float[Array, "entries lanes"],
        rows: Float[Array, "depth size lanes"],
        sizes: Int[Array, " lanes"],
        mixed: bool = False,
    ) -> Inverted:
        """A⁻¹, the rows times A⁻¹ and log|A|, for each lane's positive definite A.

        Only the leading `sizes` columns of a lane count, and the results are 0 beyond them. NumPy needs the lanes
        sorted by falling size. If they are `mixed` from several problems, the method does not depend on their count.
        """
