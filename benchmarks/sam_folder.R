# What the benchmarks' R scripts share: SAM's data and configuration from a stock folder, and a timer.
suppressMessages(library(stockassessment))

read_folder <- function(folder) {
  table <- function(name) read.ices(file.path(folder, paste0(name, ".dat")))
  data <- setup.sam.data(
    surveys = table("survey"), residual.fleet = table("cn"), prop.mature = table("mo"),
    stock.mean.weight = table("sw"), catch.mean.weight = table("cw"),
    dis.mean.weight = table("dw"), land.mean.weight = table("lw"), land.frac = table("lf"),
    prop.f = table("pf"), prop.m = table("pm"), natural.mortality = table("nm")
  )
  list(data = data, configuration = loadConf(data, file.path(folder, "model.cfg"), patch = TRUE))
}

seconds <- function(work) system.time(capture.output(work))[["elapsed"]]
