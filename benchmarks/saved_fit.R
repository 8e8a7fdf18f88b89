# Times SAM on the model of a saved fit, from SAM's own starting values, and prints: nll, seconds.
# Usage: Rscript saved_fit.R FILE
suppressMessages(library(stockassessment))
path <- commandArgs(trailingOnly = TRUE)[1]
saved <- if (grepl("rds$", path)) readRDS(path) else get(load(path)[1])

# Fits from before SAM 0.12 lack the axis of the catch fleet, and the newer entries.
data <- saved$data
for (name in c("catchMeanWeight", "landMeanWeight", "disMeanWeight", "landFrac", "propF")) {
  table <- data[[name]]
  if (is.matrix(table)) data[[name]] <- array(table, c(dim(table), 1), c(dimnames(table), "catch"))
}
if (is.null(data$sumKey)) data$sumKey <- matrix(0, data$noFleets, data$noFleets)
newer <- list(minWeek = -1L, maxWeek = -1L, sampleTimes = data$sampleTimesStart)
data[setdiff(names(newer), names(data))] <- newer[setdiff(names(newer), names(data))]
configuration <- defcon(data)
for (name in intersect(names(configuration), names(saved$conf))) {
  if (length(dim(configuration[[name]])) == length(dim(saved$conf[[name]]))) {
    configuration[[name]] <- saved$conf[[name]]
  }
}
# A switch may have been set after the fit, which then lacks those random effects.
if (!length(saved$pl$logSW)) configuration$stockWeightModel <- 0

start <- defpar(data, configuration)
map <- saved$obj$env$map
map <- map[intersect(names(map), c(names(saved$opt$par), "rec_pars"))]
for (name in names(map)) start[[name]][is.na(map[[name]])] <- saved$pl[[name]][is.na(map[[name]])]
seconds <- system.time(capture.output(
  fit <- sam.fit(data, configuration, start, map = as.list(map), silent = TRUE)
))[["elapsed"]]
cat("\n", format(c(fit$opt$objective, seconds), digits = 10), "\n")
