# Writes the FLR objects that the tests read, from made-up data. Run it in this folder, with
# FLCore 2.6, FLSAM 3.0 and SAM 0.12.0 installed.
library(FLSAM)

set.seed(5)
years <- 2001:2020
ages <- 1:5
by_age <- function(values) matrix(values, length(ages), length(years), dimnames = list(ages, years))
noise <- function(sd) by_age(exp(rnorm(length(ages) * length(years), 0, sd)))
quant <- function(table, units = "NA") {
  FLQuant(table, dimnames = list(age = rownames(table), year = colnames(table)), units = units)
}

trend <- function(sd) exp(t(apply(log(noise(sd)), 1, cumsum)))
weight <- by_age(c(0.2, 0.6, 1.2, 2, 3)) * trend(0.05) * noise(0.05)
maturity <- by_age(c(0.05, 0.4, 0.8, 1, 1))
m <- by_age(c(0.4, 0.3, 0.2, 0.2, 0.2)) * noise(0.05)
level <- rep(exp(cumsum(rnorm(length(years), 0, 0.2))), each = length(ages))
f <- by_age(c(0.1, 0.3, 0.45, 0.5, 0.5)) * level * trend(0.15)[c(1:4, 4), ]
z <- f + m
n <- by_age(c(1000, 600, 350, 180, 150))
for (y in seq_along(years)[-1]) {
  alive <- n[, y - 1] * exp(-z[, y - 1])
  n[, y] <- c(1000, alive[1:3], alive[4] + alive[5]) * exp(rnorm(5, 0, c(0.5, rep(0.15, 4))))
}
caught <- n * (1 - exp(-z)) * f / z * noise(0.15)
caught["1", "2004"] <- 0
caught["5", "2007"] <- NA
landed <- by_age(c(0.4, 0.8, 1, 1, 1))

# The stock ends a year before the spring survey does.
stock <- window(FLStock(
  catch.n = quant(caught, "1000"), catch.wt = quant(weight * noise(0.05), "kg"),
  landings.n = quant(caught * landed, "1000"), landings.wt = quant(weight * 1.1, "kg"),
  discards.n = quant(caught * (1 - landed), "1000"), discards.wt = quant(weight * 0.7, "kg"),
  stock.wt = quant(weight, "kg"), mat = quant(maturity), m = quant(m),
  harvest.spwn = quant(by_age(0.1)), m.spwn = quant(by_age(0.2)), name = "made up"
), end = 2019)
units(harvest(stock)) <- "f"
range(stock)[c("minfbar", "maxfbar")] <- c(2, 4)

survey <- function(values, type, start, end, plusgroup = NA) {
  index <- FLIndex(index = quant(values), type = type)
  range(index)[c("startf", "endf", "plusgroup")] <- c(start, end, plusgroup)
  index
}
in_total <- function(table, sd) {
  matrix(colSums(table) * noise(sd)[1, ], 1, dimnames = list("all", years))[, 1:19, drop = FALSE]
}
spring <- (0.01 * n * exp(-0.2 * z) * noise(0.25))[1:4, ]
spring["2", "2010"] <- -1
autumn <- 0.02 * n * exp(-0.8 * z)
autumn["3", ] <- colSums(autumn[3:5, ])
indices <- FLIndices(
  "spring trawl" = survey(spring, "number", 0.1, 0.3),
  autumn = survey((autumn * noise(0.2))[2:3, 4:19], "number", 0.7, 0.9, plusgroup = 3),
  eggs = survey(in_total(n * weight * maturity, 0.2), "biomass", 0.4, 0.4)
)
control <- FLSAM.control(stock, indices)
control@residuals <- FALSE

fit <- FLSAM(stock, indices, control, silent = TRUE)
fit@rescov <- matrix(0)
fit@params <- subset(fit@params, name %in% c("missing", "logssb", "logfbar"))
save(stock, indices, control, fit, file = "assessment.RData", compress = "xz")

# Other models, each with the configuration, the weights and the nll that FLSAM made of it.
case <- function(stock, indices, control) {
  fit <- FLSAM(stock, indices, update(control), return.fit = TRUE, silent = TRUE)
  list(
    stock = stock, indices = indices, control = control,
    sam = fit$conf, weights = cbind(fit$data$aux, fit$data$weight), nll = fit$opt$objective
  )
}
cases <- list(plain = case(stock, indices, control))

weighted <- indices
index.var(weighted[[1]])[] <- runif(80, 0.5, 2)
index.var(weighted[[3]])[, 1:10] <- 0.5
coupled <- control
coupled@states["catch unique", ] <- c(1, 2, 3, 3, 3) + 100
coupled@f.vars["catch unique", ] <- c(0, 1, 1, 1, 1)
coupled@obs.vars["catch unique", 1] <- 200
coupled@power.law.exps["spring trawl", 1] <- 0
coupled@cor.obs["spring trawl", 1:3] <- 0
coupled@cor.obs.Flag[2] <- "AR"
coupled@cor.F <- 1
coupled@biomassTreat[4] <- 5
cases$coupled <- case(stock, weighted, coupled)

# FLSAM drops these three slots.
dropped <- control
dropped@srr <- 3L
dropped@constRecBreaks <- 2010
dropped@fixVarToWeight[] <- TRUE
dropped@XtraSd <- matrix(c(2, 2005, 1, 0), 1)
cases$dropped <- case(stock, weighted, dropped)

processes <- control
processes@stockWeightModel <- processes@catchWeightModel <- TRUE
processes@stockWeightMean[] <- processes@catchWeightMean[] <- 0:4
processes@stockWeightObsVar[] <- processes@catchWeightObsVar[] <- 0
processes@fracMixObs[2] <- 0.1
processes@logNMeanAssumption <- c(1, 0)
cases$processes <- case(stock, indices, processes)

landings <- indices
landings[["eggs"]] <- survey(in_total(n * (1 - exp(-z)) * f / z * landed * weight, 0.05), "biomass", 0, 1)
of_landings <- control
of_landings@plus.group <- 1
of_landings@biomassTreat[4] <- 4
of_landings@catchabilities["eggs", 1] <- of_landings@obs.vars["eggs", 1] <- -1
cases$landings <- case(stock, landings, of_landings)
save(cases, file = "cases.RData", compress = "xz")

# Objects that a user may keep apart.
biomass <- FLIndexBiomass(index = index(indices[["eggs"]]), name = "acoustic")
range(biomass)[c("startf", "endf")] <- c(0.5, 0.6)
others <- list(
  biomass = biomass, iterations = propagate(stock, 3), seasons = expand(stock, season = 1:2),
  units = expand(stock, unit = c("F", "M")), areas = expand(stock, area = c("north", "south")),
  scaled = FLSAM.control(stock, indices, scaleYears = 2005:2006)
)
others$scaled@scalePars[] <- 0:1
saveRDS(others, "others.rds", compress = "xz")
saveRDS(stock, "made_stk.rds", compress = "xz")
saveRDS(indices, "made_idx.rds", compress = "xz")
saveRDS(list(corFlag = 0, keyVarLogN = c(NA, NA, 2, 2, 2)), "made_conf.rds")
