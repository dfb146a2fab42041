"""The functions of R's mvnmle, with R's results. They always compute in float64.

θ is R's parameter vector: the mean, the log diagonal of Δ, then the entries above that diagonal
column by column, where Δ is upper triangular and Σ⁻¹ = ΔΔᵀ.
"""

from mvnjax.r.functions import getclf, getstartvals, make_del, mlest, mysort

__all__ = ["getclf", "getstartvals", "make_del", "mlest", "mysort"]
