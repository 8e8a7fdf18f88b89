# Times SAM on a stock folder as its users run it, and prints: nll, fit seconds, peel seconds.
# Usage: Rscript sam.R FOLDER PEELS
script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "sam_folder.R"))
arguments <- commandArgs(trailingOnly = TRUE)
stock <- read_folder(arguments[1])
data <- stock$data
configuration <- stock$configuration
peels <- as.integer(arguments[2])

fitting <- seconds(fit <- sam.fit(data, configuration, defpar(data, configuration), silent = TRUE))
peeling <- if (peels > 0) seconds(peeled <- retro(fit, year = peels, ncores = 1)) else 0
cat("\n", format(c(fit$opt$objective, fitting, peeling), digits = 10), "\n")
