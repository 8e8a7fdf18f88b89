# Times SAM on a stock folder as its users run it, and prints: nll, fit seconds, peel seconds.
# Usage: Rscript sam.R FOLDER PEELS
suppressMessages(library(stockassessment))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
peels <- as.integer(arguments[2])

table <- function(name) read.ices(paste0(name, ".dat"))
data <- setup.sam.data(
  surveys = table("survey"), residual.fleet = table("cn"), prop.mature = table("mo"),
  stock.mean.weight = table("sw"), catch.mean.weight = table("cw"),
  dis.mean.weight = table("dw"), land.mean.weight = table("lw"), land.frac = table("lf"),
  prop.f = table("pf"), prop.m = table("pm"), natural.mortality = table("nm")
)
configuration <- loadConf(data, "model.cfg", patch = TRUE)
seconds <- function(work) system.time(capture.output(work))[["elapsed"]]

fitting <- seconds(fit <- sam.fit(data, configuration, defpar(data, configuration), silent = TRUE))
peeling <- if (peels > 0) seconds(peeled <- retro(fit, year = peels, ncores = 1)) else 0
cat("\n", format(c(fit$opt$objective, fitting, peeling), digits = 10), "\n")
