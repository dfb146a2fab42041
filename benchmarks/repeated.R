# Times R's mmrm, for repeated.py. Arguments: file of one or more trials, formula for the mean, df.
args <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("mmrm", quietly = TRUE)) quit(status = 3)
table <- read.csv(args[1], stringsAsFactors = TRUE)
table[c("id", "visit")] <- lapply(table[c("id", "visit")], factor)
trials <- split(table, table$trial)
formula <- as.formula(paste(args[2], "+ us(visit | id)"))
options <- if (args[3] == "kenward-roger") list(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear") else list()

clock <- function() {
  system.time(for (own in trials) fit <<- do.call(mmrm::mmrm, c(list(formula, own), options)))[["elapsed"]]
}
times <- clock()
if (times < 3) times <- replicate(5, clock())
cat(median(times) / length(trials), format(deviance(fit), digits = 15), "\n")
