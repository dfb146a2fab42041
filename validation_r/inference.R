# Writes reference/lavaan.json (the maximum and its standard errors) and reference/mice.json (pooling).
source("validation_r/common.R")
need(c("lavaan", "mice"))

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
