# simstudy's read_flstock(). simstudy writes this file anew, so make any changes in a copy.
#
# It reads a fit, or one cell of a closed loop, as an FLStock. It needs the package FLCore, and for
# a closed loop ncdf4 too.
#
#   fit  <- read_flstock("my-fit")       # the folder of `simstudy fit --output`
#   loop <- read_flstock("loop.nc",      # the file of `simstudy export --netcdf`
#                        cell = list(operating_model = "honest", management = "ices"))
#
# path   The fit's folder, or the closed loop's netCDF file.
# cell   For a closed loop, the label of each factor that has more than one level.
# catch  Which catch fills the slots of catch, landings and discards. "true" is the one that follows
#        from stock.n and harvest, "reported" is that over the catch scale, and "observed" is the
#        catch data of a fit.
# units  The units of numbers, of a fish's weight and of totals, which simstudy does not know, as in
#        c(numbers = "1000", weight = "kg", total = "t").
#
# A closed loop gives its true stock, with an iteration for each replicate. The iterations are
# named by their replicates. Any that failed or is pending is left out, because FLCore would give
# it an SSB of 0.
read_flstock <- function(path, cell = list(), catch = c("true", "reported", "observed"),
                         units = c(numbers = "NA", weight = "NA", total = "NA")) {
  fail <- function(...) stop(path, ": ", ..., call. = FALSE)
  listed <- function(words) paste(dQuote(words, FALSE), collapse = ", ")

  # Each reader returns the FLStock's name, and its tables as arrays of age, year and iteration.
  read_fit <- function() {
    file <- file.path(path, "at_age.csv")
    if (length(cell)) fail("a fit has no factors, so leave out `cell`")
    if (!file.exists(file)) fail("there is no at_age.csv; give the folder of a fit that converged")
    if (file.exists(file.path(path, "at_age.new.csv"))) fail("at_age.csv is out of date; fit again")
    rows <- utils::read.csv(file)
    if (!"is_fbar_age" %in% names(rows)) fail("at_age.csv has no biology; run the fit again")
    cells <- list(age = rows$age, year = rows$year, iter = rep(1, nrow(rows)))
    tables <- lapply(rows, function(column) tapply(as.numeric(column), cells, identity))
    list(name = basename(normalizePath(path)), tables = tables)
  }

  read_loop <- function() {
    file <- ncdf4::nc_open(path)
    on.exit(ncdf4::nc_close(file))
    about <- ncdf4::ncatt_get(file, 0)
    if (!"fit_status" %in% names(file$var)) fail("it holds no closed loop of simstudy")
    if (!is.null(about[["not_derived"]])) fail("it has no biology. ", about[["not_derived"]])
    axes <- function(name) vapply(file$var[[name]]$dim, `[[`, "", "name")
    labels <- function(axis) {
      values <- c(file$dim[[axis]]$vals)
      if (is.character(values)) Encoding(values) <- "UTF-8"
      values
    }
    factors <- rev(setdiff(axes("status"), "replicate"))
    if (sum(names(cell) %in% factors) < length(cell) || anyDuplicated(names(cell))) {
      fail("`cell` must name each factor at most once, from ", listed(factors))
    }
    chosen <- vapply(factors, function(factor) {
      wanted <- if (factor %in% names(cell)) cell[[factor]] else labels(factor)
      at <- match(tolower(wanted), tolower(labels(factor)))
      if (all(wanted %in% labels(factor))) at <- match(wanted, labels(factor))
      if (length(at) != 1 || is.na(at)) {
        fail("in `cell`, give ", factor, " one of the labels ", listed(labels(factor)))
      }
      at
    }, 1L)
    read <- function(name) {
      # A variable gives way to a factor of the same name.
      while (name %in% tolower(factors)) name <- paste0(name, "_")
      if (!name %in% names(file$var)) return(NULL)
      at <- unname(chosen[axes(name)])
      c(ncdf4::ncvar_get(file, name, ifelse(is.na(at), 1, at), ifelse(is.na(at), -1, 1)))
    }
    is_finished <- read("status") == 1
    if (!any(is_finished)) fail("no replicate of this cell has reached the horizon")
    if (is.null(read("is_fbar_age"))) fail("it has no biology; export the run again")
    if (!all(is_finished)) {
      warning(sum(!is_finished), " of ", length(is_finished), " replicates failed or are pending, ",
              "and are left out", call. = FALSE)
    }
    cells <- list(age = labels("age"), year = labels("year"), iter = labels("replicate"))
    by_age <- Filter(function(name) axes(name)[1] == "age", names(file$var))
    tables <- lapply(sub("_+$", "", by_age), function(name) {
      array(read(name), unname(lengths(cells)), cells)[, , is_finished, drop = FALSE]
    })
    names(tables) <- gsub("^true_|_+$", "", by_age)
    tables$f_at_age[is.na(tables$f_at_age)] <- 0  # At an age that is never fished.
    z <- tables$f_at_age + tables$natural_mortality
    tables$catch_at_age <- tables$n_at_age * tables$f_at_age * -expm1(-z) / pmax(z, 1e-300)
    name <- mapply(function(factor, at) labels(factor)[at], factors, chosen)
    list(name = paste(name, collapse = " / "), tables = tables)
  }

  catch <- match.arg(catch)
  if (!file.exists(path)) fail("there is no such folder or file")
  if (dir.exists(file.path(path, "cube.zarr"))) fail("first run `simstudy export --netcdf` on it")
  if (sum(names(units) %in% c("numbers", "weight", "total")) < length(units)) {
    stop("`units` may name only numbers, weight and total", call. = FALSE)
  }
  results <- if (dir.exists(path)) read_fit() else read_loop()
  tables <- results$tables
  if (!all(c("n_at_age", "f_at_age") %in% names(tables))) {
    fail("its estimator gives no numbers and F at age")
  }

  # With several fleets, the reported and the observed catch have mean weights of their own.
  first_of <- function(...) Find(Negate(is.null), list(...))
  of_catch <- function(name) first_of(tables[[paste0(catch, "_", name)]], tables[[name]])
  caught <- first_of(tables[["catch_at_age"]], NA * tables$n_at_age)
  caught <- switch(catch,
    true = caught,
    reported = caught * first_of(tables[["reported_share"]], 1 / first_of(tables[["scale"]], 1)),
    observed = tables[["observed_catch_at_age"]]
  )
  if (is.null(caught)) fail("a closed loop does not keep its observed catch; take the reported one")
  part <- function(share) ifelse(caught == 0, 0, caught * share)

  units <- c(units, numbers = "NA", weight = "NA", total = "NA")
  quant <- function(values, unit) {
    labels <- dimnames(values)
    FLCore::FLQuant(c(values), units = unit, dimnames = list(
      age = labels[[1]], year = labels[[2]], iter = labels[[3]]
    ))
  }
  # The slots of one kind of fish. A year has no total if any fish in it has no weight.
  fish <- function(kind, numbers, weight, is_absent = numbers == 0) {
    mass <- colSums(ifelse(is_absent, 0, numbers * weight))
    mass[colSums(!is.na(numbers)) == 0] <- NA
    total <- array(mass, c(1, dim(mass)), c(list(age = "all"), dimnames(mass)))
    stats::setNames(
      list(quant(total, units[["total"]]), quant(numbers, units[["numbers"]]),
           quant(weight, units[["weight"]])),
      paste0(kind, c("", ".n", ".wt"))
    )
  }
  catches <- function(kind, share, weight) {
    fish(kind, part(share), of_catch(weight), is.na(caught) | part(share) == 0)
  }
  stock <- do.call(FLCore::FLStock, c(
    fish("stock", tables$n_at_age, tables$stock_weight),
    catches("catch", 1, "catch_weight"),
    catches("landings", of_catch("landed_fraction"), "landed_weight"),
    catches("discards", 1 - of_catch("landed_fraction"), "discard_weight"),
    list(
      harvest = quant(tables$f_at_age, "f"), m = quant(tables$natural_mortality, "m"),
      mat = quant(tables$maturity, ""), harvest.spwn = quant(tables$f_before_spawning, ""),
      m.spwn = quant(tables$m_before_spawning, ""), name = results$name,
      desc = paste("From simstudy, with the", catch, "catch")
    )
  ))
  ages <- function(flag) as.numeric(names(which(rowSums(flag, na.rm = TRUE) > 0)))
  stock@range[c("minfbar", "maxfbar")] <- range(ages(tables$is_fbar_age))
  stock@range["plusgroup"] <- ages(tables$is_plus_group)[1]
  methods::validObject(stock)
  stock
}
