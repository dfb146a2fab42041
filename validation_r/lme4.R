# Writes reference/lme4.json: a simulated table of growth at each subject's own times, and lme4's fit of random slopes to it.
source("validation_r/common.R")
need("lme4")

set.seed(1)
n <- 80
times <- round(t(replicate(n, sort(runif(5, 0, 5)))), 2)
y <- round(rnorm(n, 10, 2) + rnorm(n, 1, 0.5) * times + rnorm(5 * n), 2)
y[runif(5 * n) < 0.25] <- NA

long <- data.frame(y = c(y), time = c(times), id = c(row(y)))
control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lme4::lmer(y ~ time + (time | id), long, REML = FALSE, control = control)

write_reference("lme4", "lme4", list(
  times = times, y = ifelse(is.na(y), -99, y), # -99 marks a hole
  line = unname(lme4::fixef(fit)), errors = unname(sqrt(diag(as.matrix(vcov(fit))))),
  cov = matrix(lme4::VarCorr(fit)$id, 2), noise = sigma(fit)^2, loglik = c(logLik(fit))
))
