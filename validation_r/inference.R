# Writes reference/lavaan.json (the maximum and its standard errors) and reference/mice.json (pooling).
source("validation_r/common.R")
need(c("lavaan", "mice", "mitml"))

saturated <- function(x) {
  # lavaan's optimiser wants similar units; the results are scaled back.
  sd <- apply(x, 2, sd, na.rm = TRUE)
  frame <- as.data.frame(scale(x, FALSE, sd))
  p <- ncol(x)
  pairs <- which(lower.tri(diag(p), diag = TRUE), arr.ind = TRUE)
  model <- c(paste(names(frame)[pairs[, 2]], "~~", names(frame)[pairs[, 1]]), paste(names(frame), "~ 1"))
  unpack <- function(values) {
    cov <- matrix(0, p, p)
    cov[pairs] <- cov[pairs[, 2:1]] <- values[seq_len(nrow(pairs))]
    list(mean = unname(values[nrow(pairs) + 1:p] * sd), cov = unname(cov * outer(sd, sd)))
  }
  fit <- function(...) lavaan::parTable(lavaan::lavaan(model, frame, missing = "ml", ...))
  observed <- fit(information = "observed")
  list(
    estimate = unpack(observed$est), observed = unpack(observed$se),
    expected = unpack(fit(information = "expected")$se), sandwich = unpack(fit(se = "robust.huber.white")$se)
  )
}
write_reference("lavaan", "lavaan", lapply(read_tables()[c("apple", "airquality", "mar_4")], saturated))

set.seed(1)
pooled <- function(m, n, spread = 0.3) {
  estimates <- rnorm(m, 1, spread)
  variances <- rchisq(m, 20) / 200
  found <- mice::pool.scalar(estimates, variances, n = n, k = 2)
  list(
    estimates = estimates, variances = variances, df_complete = if (is.finite(n)) n - 2 else NA,
    estimate = found$qbar, variance = found$t, df = found$df, fraction_missing_information = found$fmi
  )
}
write_reference("mice", "mice", list(pooled(2, 10), pooled(5, 30), pooled(20, 153), pooled(5, Inf), pooled(5, 30, 0)))

# Writes reference/regression.json: regressions with an auxiliary column, and sampling weights.
air <- as.data.frame(read_tables()$airquality[, 1:4])
air$w <- 2 + sin(seq_len(nrow(air))) * 1.5
model <- "Ozone ~ 1 + Wind + Solar.R; Wind ~~ Solar.R; Temp ~~ Ozone + Wind + Solar.R"
regression <- function(...) {
  fit <- lavaan::sem(model, air, missing = "ml", fixed.x = FALSE, control = list(rel.tol = 1e-14), ...)
  rows <- subset(lavaan::parTable(fit), lhs == "Ozone" & op %in% c("~1", "~"))
  list(estimate = rows$est, standard_error = rows$se)
}
weighted <- lavaan::sem("Ozone ~~ Solar.R + Wind + Temp; Solar.R ~~ Wind + Temp; Wind ~~ Temp", air,
  missing = "ml", sampling.weights = "w"
)
means <- subset(lavaan::parTable(weighted), op == "~1")
write_reference("regression", "lavaan", list(
  observed = regression(), sandwich = regression(se = "robust.huber.white"), survey = regression(sampling.weights = "w"),
  survey_means = means$se[match(names(air)[1:4], means$lhs)]
))

# Writes reference/wald.json: whole regressions pooled, and the joint test of two slopes.
joint <- function(m) {
  filled <- mice::mice(air[1:4], m = m, seed = m, printFlag = FALSE)
  fits <- with(filled, lm(Ozone ~ Wind + Solar.R + Temp))
  found <- summary(mice::pool(fits), conf.int = TRUE, conf.level = 0.9)
  test <- mice::D1(fits, with(filled, lm(Ozone ~ Wind)), dfcom = 1e12)$result
  list(
    estimates = lapply(fits$analyses, function(fit) unname(coef(fit))),
    covariances = lapply(fits$analyses, function(fit) unname(vcov(fit))),
    df = found$df, lower = found[["5 %"]], p_value = found$p.value, wald = unname(test[1, 1:4])
  )
}
write_reference("wald", c("mice", "mitml"), lapply(c(5, 20), joint))
