# Times one R package on one workload, for speed.py and cold.py. Arguments: tool, file of doubles, tables, rows, columns.
args <- commandArgs(trailingOnly = TRUE)
tool <- args[1]
if (!requireNamespace(tool, quietly = TRUE) || !requireNamespace("jsonlite", quietly = TRUE)) quit(status = 3)
shape <- as.integer(args[3:5])
cells <- readBin(args[2], "double", prod(shape))
cells[is.nan(cells)] <- NA
size <- shape[2] * shape[3]
tables <- lapply(seq_len(shape[1]) - 1, function(i) {
  matrix(cells[i * size + seq_len(size)], shape[2], byrow = TRUE, dimnames = list(NULL, paste0("x", 1:shape[3])))
})
rm(cells)

fit <- switch(tool,
  norm = function(x) {
    prepared <- norm::prelim.norm(x)
    found <- norm::getparam.norm(prepared, norm::em.norm(prepared, criterion = 1e-6, showits = FALSE))
    list(found$mu, found$sigma)
  },
  norm2 = function(x) {
    found <- norm2::emNorm(x, criterion = 1e-6, estimate.worst = FALSE)$param
    list(found$beta, found$sigma)
  },
  lavaan = function(x) {
    found <- lavaan::lavCor(as.data.frame(x), missing = "ml", output = "sampstat")
    list(found$mean, found$cov)
  },
  Amelia = function(x) {
    found <- Amelia::amelia(as.data.frame(x), m = 20, p2s = 0)
    list(rowMeans(found$mu), found$covMatrices[, , 1])
  },
  mvnmle = function(x) {
    found <- mvnmle::mlest(x)
    list(found$muhat, found$sigmahat)
  }
)

clock <- function() {
  began <- Sys.time()
  for (x in tables) found <<- fit(x)
  as.numeric(Sys.time() - began, units = "secs")
}
first <- clock()
times <- if (first > 10) first else c()
while (first <= 10 && (length(times) < 3 || sum(times) < 2)) times <- c(times, clock())
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) * 1024 / 1e9
cat("\n", jsonlite::toJSON(list(
  first = first, warm = median(times), peak = peak, mean = as.vector(found[[1]]), cov = as.vector(found[[2]])
), digits = NA, auto_unbox = TRUE), "\n")
