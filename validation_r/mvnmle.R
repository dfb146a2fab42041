# Writes reference/mvnmle.json: what R's mvnmle gives on each table.
source("validation_r/common.R")
need("mvnmle")

fit <- function(x, ...) suppressWarnings(mvnmle::mlest(x, ...))
outcome <- function(found) list(value = found$value, iterations = found$iterations, stop_code = found$stop.code)

describe <- function(x) {
  set.seed(1)
  sorted <- mvnmle::mysort(x)
  start <- mvnmle::getstartvals(x)
  objective <- mvnmle::getclf(sorted$sorted.data, sorted$freq)
  probes <- lapply(1:3, function(i) {
    theta <- start * (1 + 0.05 * rnorm(length(start)))
    list(theta = theta, value = objective(theta))
  })
  found <- fit(x, iterlim = 1000)
  # Shuffling the rows changes only the rounding, so it shows whether R's own path depends on that.
  shuffled <- lapply(1:8, function(i) outcome(fit(x[sample(nrow(x)), ], iterlim = 1000)))
  c(outcome(found), list(
    muhat = found$muhat, sigmahat = found$sigmahat, start = start, freq = sorted$freq, probes = probes,
    first_values = sapply(1:5, function(limit) fit(x, iterlim = limit)$value), shuffled = shuffled
  ))
}

tables <- read_tables()
cases <- lapply(tables, describe)

settings <- list(
  list(gradtol = 1e-3), list(steptol = 1e-2), list(iterlim = 7), list(stepmax = 1e-3), list(stepmax = 0.5),
  list(ndigit = 8), list(fscale = 1e5), list(typsize = c(10, 10, 1, 1, 0.1)), list(gradtol = 0, steptol = 1e-9)
)
cases$apple$options <- lapply(settings, function(options) {
  c(list(options = options), outcome(do.call(fit, c(list(tables$apple), options))))
})
sorted <- mvnmle::mysort(tables$apple)
objective <- mvnmle::getclf(sorted$sorted.data, sorted$freq)
cases$apple$hessian <- nlm(objective, cases$apple$start, hessian = TRUE)$hessian
write_reference("mvnmle", "mvnmle", cases)
