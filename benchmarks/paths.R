# Times lavaan for paths.py. Arguments: file, model, and the number of bootstrap resamples or 0.
args <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("lavaan", quietly = TRUE)) quit(status = 3)
suppressMessages(library(lavaan))
table <- read.csv(args[1])
resamples <- as.integer(args[3])

whole <- function(model) {
  fit <- sem(model, table, missing = "ml", fixed.x = FALSE)
  parameterEstimates(fit)
  fitMeasures(fit, c("chisq", "df", "pvalue", "cfi", "tli", "rmsea", "srmr", "aic", "bic"))
  fit
}

for (round in 1:2) whole("f =~ q0 + q1 + q2") # R compiles a function on its second call
time <- system.time(fit <- whole(args[2]))[["elapsed"]]
if (time < 3) time <- median(replicate(5, system.time(whole(args[2]))[["elapsed"]]))
if (resamples) time <- system.time(bootstrapLavaan(fit, resamples))[["elapsed"]]
cat(time, format(unclass(fitMeasures(fit, "chisq")), digits = 15), "\n")
