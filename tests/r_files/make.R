# Writes the R files that the tests read. Run it in this folder, with SAM 0.12.0 installed.
library(stockassessment)

# Every kind of object that a reader must keep, or step over, with a marker after each.
loop <- new.env()
loop$self <- loop
loop$value <- 7
delayedAssign("unevaluated", stop("evaluated"), assign.env = loop)
kinds <- list(
  numbers = c(a = 1.5, b = NA, c = -Inf), whole = c(3L, NA), flags = c(TRUE, NA, FALSE),
  sequence = 5:9, deferred = as.character(1:3), sorted = sort(c(2, 1)),
  words = c("cod", NA, "\u00d8", iconv("\u00e5", "UTF-8", "latin1")),
  table = matrix(1:6, 2), levels = factor(c("AR", "ID", "AR")), loop = loop,
  compiled = compiler::cmpfun(function(x, ...) { for (i in 1:3) x <- x + sum(...); quote(f(x)) }),
  call = quote(system("exit 1")), formula = y ~ x, builtin = sum, namespace = asNamespace("stats"),
  complex = 1i, raw = as.raw(1:3), pointer = new("externalptr"), nothing = NULL, last = 42
)
saveRDS(kinds, "kinds.rds", compress = "gzip")
save(kinds, file = "kinds-version-2.RData", version = 2, compress = "bzip2")

# A simulated stock whose recruitment is a hockey stick, fished down and then rebuilt.
set.seed(3)
years <- 1991:2020
ages <- 1:4
by_age <- function(values) {
  matrix(values, length(years), length(ages), byrow = TRUE, dimnames = list(years, ages))
}
noise <- function(sd) by_age(exp(rnorm(length(years) * length(ages), 0, sd)))
weight <- by_age(c(0.3, 0.8, 1.5, 2.5))
maturity <- by_age(c(0, 0.5, 1, 1))
level <- 0.25 + 1.2 * sin(pi * seq_along(years) / 26)^4 * (years < 2017)
f <- by_age(c(0.3, 0.7, 1, 1)) * level * noise(0.35)[, c(1, 2, 3, 3)]
z <- f + 0.2
n <- by_age(c(1000, 750, 500, 900))
for (y in seq_along(years)[-1]) {
  alive <- n[y - 1, ] * exp(-z[y - 1, ])
  ssb <- sum(n[y - 1, ] * weight[1, ] * maturity[1, ])
  expected <- c(1000 * min(ssb / 1200, 1), alive[1:2], alive[3] + alive[4])
  n[y, ] <- expected * exp(rnorm(4, 0, c(0.25, 0.15, 0.15, 0.15)))
}
catch <- n * f / z * (1 - exp(-z)) * noise(0.2)
trawl <- 0.01 * n * exp(-z / 2) * noise(0.2) * noise(0.1)[, 1]
catch["2003", 2] <- trawl["1999", 3] <- NA
attr(trawl, "time") <- c(0.5, 0.5)

fitted <- function(catch, trawl, configure, map = list(), start = identity) {
  data <- setup.sam.data(
    surveys = list(trawl = trawl), residual.fleets = catch, prop.mature = maturity,
    stock.mean.weight = weight, catch.mean.weight = weight, dis.mean.weight = weight,
    land.mean.weight = weight, prop.f = by_age(0), prop.m = by_age(0),
    natural.mortality = by_age(0.2), land.frac = by_age(1)
  )
  conf <- configure(defcon(data))
  fit <- sam.fit(data, conf, start(defpar(data, conf)), map = map, silent = TRUE)
  stopifnot(fit$sdrep$pdHess, max(abs(fit$sdrep$gradient.fixed)) < 1e-4)
  # Only numbers are kept, and none of SAM's or TMB's code.
  kept <- fit[c("data", "conf", "pl", "plsd", "opt")]
  kept$opt <- fit$opt[c("par", "objective")]
  kept$sdrep <- unclass(fit$sdrep)[c("value", "sd", "pdHess", "gradient.fixed")]
  kept$obj <- list(env = list2env(list(map = fit$obj$env$map), parent = emptyenv()))
  structure(kept, class = "sam", Version = attr(fit, "Version"))
}
banded <- function(rho) rho^abs(outer(ages, ages, "-"))

# Relative weights on part of the catch, correlations for the survey, and a map.
weights <- noise(0.5)
weights[1:8, ] <- NA
sharp <- fitted(
  structure(catch, weight = weights),
  structure(trawl, cor = lapply(seq(0.1, 0.6, length.out = length(years)), banded)),
  function(conf) modifyList(conf, list(stockRecruitmentModelCode = 61)),
  map = list(logFpar = factor(c(1, 1, 2)), logSdLogN = factor(c(1, NA))),
  start = function(par) modifyList(par, list(rec_pars = c(7, 7), logSdLogN = c(-1, -2)))
)

# Covariances for the survey, and a smooth hockey stick whose bend is fixed.
smooth <- fitted(
  catch,
  structure(trawl, cov = lapply(seq(0.03, 0.08, length.out = length(years)), `*`, banded(0.3))),
  function(conf) modifyList(conf, list(stockRecruitmentModelCode = 63, fixVarToWeight = c(0, 1))),
  map = list(logSdLogObs = factor(c(1, NA)), rec_pars = factor(c(1, 2, NA))),
  start = function(par) modifyList(par, list(rec_pars = c(7, -0.8, 6)))
)
save(sharp, smooth, file = "fits.RData", compress = "xz")
