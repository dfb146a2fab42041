# Imputes each survey in a file, for survey.py, and writes the tables in its place. Arguments: tool, file, draws.
args <- commandArgs(trailingOnly = TRUE)
draws <- as.integer(args[3])
set.seed(0)

impute <- switch(args[1],
  Amelia = function(x) {
    Amelia::amelia(x, m = draws, noms = "region", ords = "rating", p2s = 0)$imputations
  },
  mice = function(x) {
    x$rating <- ordered(x$rating)
    mice::complete(mice::mice(x, m = draws, printFlag = FALSE), "all")
  }
)

surveys <- read.csv(args[2], na.strings = "", stringsAsFactors = TRUE)
surveys$amount <- log(surveys$amount)
filled <- lapply(split(surveys, surveys$survey), function(own) {
  seconds <- system.time(tables <- impute(subset(own, select = -c(survey, total))))[["elapsed"]]
  cbind(do.call(rbind, tables), survey = own$survey[1], draw = rep(seq_len(draws), each = nrow(own)), seconds)
})
filled <- do.call(rbind, filled)
filled$amount <- exp(filled$amount)
write.csv(filled, args[2], row.names = FALSE)
