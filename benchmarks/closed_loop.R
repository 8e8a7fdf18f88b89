# Times SAM's part of one year of ICES's closed loop for North Sea cod, and prints: nll, advised
# catch, refit seconds, forecast seconds. As in that loop, the refit takes no Newton steps.
# Usage: Rscript closed_loop.R LAST_YEARS_FOLDER THIS_YEARS_FOLDER F_TARGET BTRIGGER
script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "sam_folder.R"))
arguments <- commandArgs(trailingOnly = TRUE)
last <- read_folder(arguments[1])
now <- read_folder(arguments[2])
f_target <- as.numeric(arguments[3])
btrigger <- as.numeric(arguments[4])

start <- defpar(last$data, last$configuration)
invisible(seconds(before <- sam.fit(last$data, last$configuration, start, silent = TRUE)))
start <- before$pl[names(start)]
for (name in c("logN", "logF")) start[[name]] <- cbind(start[[name]], start[[name]][, ncol(start[[name]])])
refitting <- seconds(fit <- sam.fit(now$data, now$configuration, start, newtonsteps = 0, silent = TRUE))

year <- max(fit$data$years)
advice_year <- function(f) {
  made <- forecast(
    fit, fscale = c(1, NA), fval = c(NA, f), ave.years = year - 3:0, rec.years = 1998:year,
    overwriteSelYears = year - 3:1
  )
  attr(made, "tab")[2, ]
}
set.seed(1)
forecasting <- seconds({
  ssb <- advice_year(f_target)[["ssb:median"]]
  catch <- advice_year(f_target * min(1, ssb / btrigger))[["catch:median"]]
})
cat("\n", format(c(fit$opt$objective, catch, refitting, forecasting), digits = 10), "\n")
