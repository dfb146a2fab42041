# Shared by the scripts that write reference values. Run those from the repository's root.

need <- function(packages) {
  for (package in c("jsonlite", packages)) {
    if (!requireNamespace(package, quietly = TRUE)) {
      stop("The R package '", package, "' is not installed. Install it, then run this script again.", call. = FALSE)
    }
  }
}

read_tables <- function() {
  paths <- Sys.glob(c("mvnjax/data/examples/*.csv", "validation_r/tables/*.csv"))
  paths <- paths[basename(paths) != "trial.csv"] # a long table, which mmrm.R reads
  tables <- lapply(paths, function(path) as.matrix(read.csv(path, na.strings = c("", "nan"))))
  setNames(tables, sub("\\.csv$", "", basename(paths)))
}

write_reference <- function(name, packages, cases, digits = 17) {
  versions <- c(list(R = as.character(getRversion())), sapply(packages, function(package) {
    as.character(packageVersion(package))
  }, simplify = FALSE))
  text <- jsonlite::toJSON(list(versions = versions, cases = cases), digits = I(digits), auto_unbox = TRUE, pretty = TRUE)
  writeLines(text, file.path("validation_r/reference", paste0(name, ".json")))
}
