# Writes reference/sem.csv, a simulated table with holes, and reference/sem.json, lavaan's answers on it.
source("validation_r/common.R")
need("lavaan")
suppressMessages(library(lavaan))

set.seed(1)
n <- 400
class <- rep(1:50, each = 8)
site <- sample(c("west", "east", "north"), n, TRUE, c(0.4, 0.3, 0.3))
noise <- function(sd) sd * (rexp(n) - 1 + rnorm(n)) / sqrt(2) # skewed, so that the sandwich matters
x1 <- rnorm(n, 40, 10)
x2 <- 0.03 * x1 + rnorm(n)
x3 <- rbinom(n, 1, 0.4)
general <- rnorm(50, 0, 0.5)[class] + 0.03 * x1 + 0.4 * x2 + 0.4 * (site == "east") + noise(0.7)
items <- function(name, loadings) {
  specific <- noise(0.8)
  setNames(data.frame(sapply(loadings, function(loading) 3 + loading * (general + specific) + noise(0.8))), paste0(name, seq_along(loadings)))
}
level <- 10 + 0.5 * x2 + noise(1)
slope <- 1 + 0.4 * x3 + noise(0.5)
waves <- setNames(data.frame(sapply(0:3, function(time) level + slope * time^0.9 + noise(0.8))), paste0("t", 1:4))
table <- round(cbind(items("a", c(0.9, 0.7, 0.8, 0.6)), items("b", c(-0.7, 0.9, 0.6)), items("c", c(0.6, 0.8, 0.7)), waves, x1, x2, x3), 2)
is_hole <- matrix(runif(n * 16) < plogis(-2 + 0.05 * (x1 - 40)), n)
table[-15][is_hole] <- NA
table <- cbind(table, site, class)
write.csv(table, "validation_r/reference/sem.csv", row.names = FALSE, quote = FALSE, na = "")

three <- "A =~ a1 + a2 + a3 + a4; B =~ b1 + b2 + b3; C =~ c1 + c2 + c3"
two <- "A =~ a1 + a2 + a3; C =~ c1 + c2 + c3"
line <- "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4"
cases <- list(
  three_factors = list(model = three),
  second_order = list(model = paste(three, "; G =~ A + B + C; G ~ x1 + x2")),
  unit_variances = list(model = "A =~ NA*a1 + a2 + a3 + 0*c1; C =~ NA*c1 + k*c2 + k*c3; A ~~ 1*A; C ~~ 1*C; a1 ~~ c1"),
  effects_coding = list(model = "A =~ NA*a1 + k1*a1 + k2*a2 + k3*a3 + k4*a4; k1 == 4 - k2 - k3 - k4; a1 ~ 0*1; A ~ 1"),
  single_indicator = list(model = "A =~ start(2)*a1 + a2 + a3; X =~ x2; A ~ X; t1 ~ A + x3; c1 ~ A"),
  mediation = list(model = "a1 ~ k1*x2 + x1; c1 ~ k2*a1 + k3*x2 + x3; both := k1*k2; share := exp(log(both)) / sqrt((both + k3)^2)"),
  feedback = list(model = "a1 ~ t1 + x1; t1 ~ a1 + x2; a1 ~~ t1; c1 ~ a1"),
  named_predictor = list(model = "a1 ~ x1 + x2 + x3; x3 ~ 1; x3 ~~ x1 + 0*x2"),
  growth = list(model = line, growth = TRUE),
  latent_basis = list(model = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + t2 + t3 + 1*t4; t1 ~~ v*t1; t2 ~~ v*t2; i + s ~ x2 + x3; x2 + x3 ~ 1; x2 ~~ x3", growth = TRUE),
  growth_by_site = list(model = line, growth = TRUE, group = "site", equal = list("means", "lv.variances", "lv.covariances")),
  sites_apart = list(model = two, group = "site"),
  sites_alike = list(model = two, group = "site", equal = list("loadings", "intercepts"), within = "sites_apart"),
  partly_alike = list(model = "A =~ a1 + c(k1, k1, k2)*a2 + a3 + a4; a3 ~ c(m1, m2, m3)*1; A ~ x2; gap := k2 - k1", group = "site", equal = list("loadings", "intercepts", "residuals", "regressions")),
  clusters = list(model = "A =~ a1 + a2 + a3 + a4; A ~ x1 + x2", cluster = "class")
)

measures <- c(
  "npar", "ntotal", "df", "chisq", "pvalue", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "rmsea.ci.lower",
  "rmsea.ci.upper", "rmsea.pvalue", "srmr", "logl", "unrestricted.logl", "aic", "bic", "bic2"
)

# The tolerance is below what the optimiser can certify, so it warns, but it ends nearer to the maximum.
fitted <- function(case, ...) {
  verb <- if (isTRUE(case$growth)) growth else sem
  equal <- if (is.null(case$equal)) "" else unlist(case$equal)
  control <- list(rel.tol = 1e-14, sing.tol = 1e-18)
  verb(case$model, table, missing = "ml", fixed.x = FALSE, group = case$group, group.equal = equal, em.h1.args = list(tol = 1e-10), control = control, optim.attempts = 1, check.gradient = FALSE, optim.force.converged = TRUE, ...)
}

named <- function(rows, case) {
  name <- ifelse(rows$op == ":=", rows$lhs, ifelse(rows$op == "~1", paste(rows$lhs, "~ 1"), paste(rows$lhs, rows$op, rows$rhs)))
  if (is.null(case$group)) name else ifelse(rows$op == ":=", name, paste0(name, "|", unique(site)[pmax(rows$group, 1)]))
}

answers <- function(case) {
  fit <- fitted(case)
  robust <- fitted(case, estimator = "MLR", cluster = case$cluster)
  rows <- parameterEstimates(fit)
  standardised <- standardizedSolution(fit, remove.eq = TRUE)
  most <- head(suppressWarnings(modindices(fit, sort. = TRUE)), 8)
  found <- list(
    names = named(rows, case), estimate = rows$est, observed = rows$se, sandwich = parameterEstimates(robust)$se,
    standardised = standardised$est.std, standardised_error = standardised$se,
    measures = as.list(c(fitMeasures(fit, measures), fitMeasures(robust, c("chisq.scaled", "chisq.scaling.factor")))),
    modifications = list(names = I(named(most, case)), statistic = I(most$mi), expected_change = I(most$epc))
  )
  if (is.null(case$group)) {
    # lavPredict disagrees with lavaan's own implied moments once the model names its predictors' means.
    if (length(lavNames(fit, "lv")) && !grepl("x3 ~ 1", case$model)) found$scores <- unname(unclass(lavPredict(fit))[1:5, , drop = FALSE])
  } else if (!is.null(case$within)) {
    found$scaled_test <- lavTestLRT(fitted(cases[[case$within]], estimator = "MLR"), robust)[2, "Chisq diff"]
  }
  c(case, found)
}

write_reference("sem", "lavaan", lapply(cases, answers), digits = 10)
