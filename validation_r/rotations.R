# Writes reference/rotations.json: R's varimax and promax, and GPArotation's oblimin, of factanal's unrotated loadings, on two tables that come with R.
# promax() calls varimax() with a loose tolerance, so it is given loadings that are already rotated to the end.
source("validation_r/common.R")
need(c("stats", "GPArotation"))

rotations <- function(cov, k) {
  loadings <- unname(unclass(factanal(covmat = cov, factors = k, rotation = "none")$loadings))
  rotated <- unclass(varimax(loadings, eps = 1e-16)$loadings)
  oblique <- unname(unclass(GPArotation::oblimin(loadings, eps = 1e-7, maxit = 1e5)$loadings))
  list(loadings = loadings, varimax = rotated, promax = unclass(promax(rotated)$loadings), oblimin = oblique)
}

write_reference("rotations", c("stats", "GPArotation"), list(rotations(ability.cov, 2), rotations(Harman74.cor, 5)))
