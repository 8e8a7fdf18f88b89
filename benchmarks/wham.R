# Times WHAM on the input of a saved fit, from WHAM's own starting values, with standard errors and
# peels but no residuals or reference points. It prints: nll, Mohn's rho of SSB, seconds.
# Usage: Rscript wham.R FILE PEELS
suppressMessages(library(wham))
arguments <- commandArgs(trailingOnly = TRUE)
input <- readRDS(arguments[1])$input
input$data$do_SPR_BRPs <- input$data$do_MSY_BRPs <- 0L
peels <- as.integer(arguments[2])
seconds <- system.time(capture.output(fit <- suppressMessages(fit_wham(
  input, do.retro = peels > 0, n.peels = peels, do.osa = FALSE, do.brps = FALSE,
  MakeADFun.silent = TRUE
))))[["elapsed"]]
rho <- if (peels > 0) mohns_rho(fit)$SSB else 0
cat("\n", format(c(fit$opt$objective, rho, seconds), digits = 10), "\n")
