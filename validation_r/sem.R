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
  clusters = list(model = "A =~ a1 + a2 + a3 + a4; A ~ x1 + x2", cluster = "class"),
  standardised_in_groups = list(model = two, group = "site", equal = list("loadings", "intercepts"), std_lv = TRUE),
  bifactor = list(model = "G =~ a1 + a2 + a3 + a4 + b1 + b2 + b3 + c1 + c2 + c3; B =~ b1 + b2 + b3; C =~ c1 + c2 + c3", std_lv = TRUE, orthogonal = TRUE),
  partial = list(model = two, group = "site", equal = list("loadings", "intercepts"), partial = list("A =~ a2", "c3 ~ 1")),
  no_defaults = list(model = "L =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; w1 =~ 1*t1; w2 =~ 1*t2; w3 =~ 1*t3; w4 =~ 1*t4; w2 ~ k*w1; w3 ~ k*w2; w4 ~ m*w3; L ~~ L; w1 ~~ w1; w2 ~~ w2; w3 ~~ w3; w4 ~~ w4", auto = FALSE, wald = "k == m"),
  text_and_product = list(model = "a1 ~ site + k*x2 + x3 + m*x2:x3; c1 ~ a1 + x2", wald = "k == m; k*m == 0.1"),
  complete_predictor = list(model = "A =~ a1 + a2 + a3; A ~ x1; c1 ~ A + x1", may_fix = TRUE),
  phantom = list(model = "P =~ 0; P ~~ 1*P; A =~ a1 + a2 + a3 + a4; A ~~ 0*A; A ~ start(1)*P"),
  terms_as_labels = list(model = "A =~ a1 + a2 + equal('A=~a2')*a3; C =~ c1 + c2 + label('C=~c2')*c3"),
  repeated_labels = list(model = "A =~ a1 + rep(k, 3)*a2 + c(m, rep(j, 2))*a3 + a4; A ~ x2", group = "site", wald = "j == m")
)
matrices <- list(
  matrix = list(model = paste(three, "; C ~ A + x2"), has_mean = FALSE),
  matrix_with_means = list(model = line, growth = TRUE, has_mean = TRUE),
  matrices = list(model = two, group = "site", equal = list("loadings"), has_mean = FALSE)
)
table[c("site.north", "site.west")] <- 1 * outer(site, c("north", "west"), "==")

measures <- c(
  "npar", "ntotal", "df", "chisq", "pvalue", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "rmsea.ci.lower",
  "rmsea.ci.upper", "rmsea.pvalue", "srmr", "logl", "unrestricted.logl", "aic", "bic", "bic2", "srmr_bentler_nomean"
)
robust_measures <- c(
  "chisq.scaled", "chisq.scaling.factor", "cfi.scaled", "tli.scaled", "rmsea.scaled", "cfi.robust", "tli.robust", "rmsea.robust",
  "rmsea.ci.lower.robust", "rmsea.ci.upper.robust"
)

# The tolerance is below what the optimiser can certify, so it warns, but it ends nearer to the maximum.
fitted <- function(case, ...) {
  verb <- if (isTRUE(case$growth)) growth else if (isFALSE(case$auto)) function(...) lavaan(..., int.ov.free = TRUE) else sem
  equal <- if (is.null(case$equal)) "" else unlist(case$equal)
  control <- list(rel.tol = 1e-14, sing.tol = 1e-18)
  model <- sub("~ site", "~ site.north + site.west", case$model)
  if (!is.null(case$has_mean)) {
    parts <- split(na.omit(table[1:17]), if (is.null(case$group)) 1 else factor(site, unique(site))[complete.cases(table)])
    return(verb(model, sample.cov = lapply(parts, cov), sample.mean = if (case$has_mean) lapply(parts, colMeans), sample.nobs = sapply(parts, nrow), fixed.x = FALSE, information = "observed", group.equal = equal))
  }
  verb(model, table, missing = "ml", fixed.x = FALSE, group = case$group, group.equal = equal, group.partial = if (is.null(case$partial)) "" else unlist(case$partial), std.lv = isTRUE(case$std_lv), orthogonal = isTRUE(case$orthogonal), em.h1.args = list(tol = 1e-10), control = control, optim.attempts = 1, check.gradient = FALSE, optim.force.converged = TRUE, ...)
}

as_dummies <- function(names) gsub("site\\.(\\w+)", "site[T.\\1]", names)

named <- function(rows, case) {
  name <- ifelse(rows$op == ":=", rows$lhs, ifelse(rows$op == "~1", paste(rows$lhs, "~ 1"), paste(rows$lhs, rows$op, rows$rhs)))
  name <- as_dummies(name)
  if (is.null(case$group)) name else ifelse(rows$op == ":=", name, paste0(name, "|", unique(table[[case$group]])[pmax(rows$group, 1)]))
}

answers <- function(case) {
  fit <- fitted(case)
  robust <- fitted(case, estimator = "MLR", cluster = case$cluster)
  rows <- parameterEstimates(fit, standardized = TRUE)
  is_kept <- rows$op != "=~" | rows$lhs != rows$rhs # lavaan writes P =~ 0 as a loading on itself
  rows <- rows[is_kept, ]
  standardised <- standardizedSolution(fit, remove.eq = TRUE)[is_kept, ]
  most <- head(suppressWarnings(modindices(fit, sort. = TRUE)), 8)
  found <- list(
    names = named(rows, case), estimate = rows$est, observed = rows$se, sandwich = parameterEstimates(robust)$se[is_kept],
    standardised = standardised$est.std, standardised_error = standardised$se,
    latent = rows$std.lv,
    measures = as.list(c(fitMeasures(fit, measures), fitMeasures(robust, robust_measures))),
    modifications = list(names = I(named(most, case)), statistic = I(most$mi), expected_change = I(most$epc))
  )
  # std.nox spares only fixed predictors, and fixing a complete one changes no estimate.
  if (isTRUE(case$may_fix)) found$outcomes <- standardizedSolution(sem(case$model, table, missing = "ml"), type = "std.nox")$est.std
  if (!is.null(case$wald)) found$wald_statistic <- c(lavTestWald(fit, gsub(";", "\n", case$wald))$stat, lavTestWald(robust, gsub(";", "\n", case$wald))$stat)
  if (!is.null(case$equal) && !grepl("\\*", case$model)) {
    tests <- lavTestScore(fit)$uni
    terms <- parTable(fit)
    found$equalities <- list(names = named(terms[match(tests$rhs, terms$plabel), ], case), statistic = tests$X2)
  }
  if (is.null(case$group)) {
    residuals <- unclass(lavResiduals(fit, type = "cor.bollen")$cov)
    found$residuals <- list(columns = as_dummies(colnames(residuals)), values = unname(residuals))
    found$r_squared <- modifyList(as.list(lavInspect(fit, "rsquare")), list(P = NULL))
    # lavPredict disagrees with lavaan's own implied moments once the model names its predictors' means.
    if (length(lavNames(fit, "lv")) && !grepl("x3 ~ 1", case$model)) found$scores <- unname(unclass(lavPredict(fit))[1:5, , drop = FALSE])
  } else if (!is.null(case$within)) {
    found$scaled_test <- lavTestLRT(fitted(cases[[case$within]], estimator = "MLR"), robust)[2, "Chisq diff"]
  }
  c(case, found)
}

of_matrix <- function(case) {
  fit <- fitted(case)
  rows <- parameterEstimates(fit)
  c(case, list(names = named(rows, case), estimate = rows$est, observed = rows$se, measures = as.list(fitMeasures(fit, measures))))
}

write_reference("sem", "lavaan", lapply(cases, answers), digits = 10)
write_reference("sem_matrices", "lavaan", lapply(matrices, of_matrix), digits = 10)
