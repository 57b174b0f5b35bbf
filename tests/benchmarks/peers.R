# The R side of the benchmarks. It evaluates each line of its input, and prints the value on one line.

# The terms of each model, where x is the age, t the year and c the cohort.
predictors <- list(
  "lc-poisson" = c("x", "Mult(x, t)"),
  "apc" = c("x", "t", "c"),
  "cbd" = c("t", "t:slope"),
  "m7" = c("t", "t:slope", "t:curve", "c"),
  "plat" = c("x", "t", "t:slope", "t:young", "c"),
  "rh" = c("x", "Mult(x, t)", "c")
)

# Read a CSV of age, year, deaths and exposure, and leave out the three cohorts at each end, as clip=3 does.
read_cells <- function(path) {
  rows <- read.csv(path)
  slope <- rows$age - mean(unique(rows$age))
  rows <- transform(rows, born = year - age, slope = slope, curve = slope^2 - mean(slope^2), young = pmax(-slope, 0))
  rows <- subset(rows, born >= min(born) + 3 & born <= max(born) - 3)
  cells <<- transform(rows, x = factor(age), t = factor(year), c = factor(born))
  nrow(cells)
}

# `eliminated` is one of the model's factors, for gnm's `eliminate`, or "" for none.
fit <- function(name, eliminated = "", start = NULL) {
  set.seed(1)
  formula <- reformulate(c("-1", "offset(log(exposure))", setdiff(predictors[[name]], eliminated)), "deaths")
  if (eliminated == "") return(gnm(formula, family = poisson, data = cells, start = start, verbose = FALSE))
  cells$eliminated <- cells[[eliminated]]
  gnm(formula, eliminate = eliminated, family = poisson, data = cells, start = start, verbose = FALSE)
}

# Renshaw-Haberman needs a Lee-Carter fit to start from.
rh_start <- function(eliminated) {
  lee_carter <- coef(fit("lc-poisson"))
  ages <- seq_len(nlevels(cells$x))
  if (eliminated == "c") return(c(lee_carter[ages[-1]] - lee_carter[1], lee_carter[-ages]))
  c(if (eliminated == "x") lee_carter[-ages] else lee_carter, numeric(nlevels(cells$c) - 1))
}

# Return a function that fits the model and gives its log-likelihood. Finding the start is not part of its work.
fitter <- function(eliminated, name) {
  start <- if (name == "rh") rh_start(eliminated)
  function() {
    expected <- fitted(fit(name, eliminated, start))
    sum(cells$deaths * log(expected) - expected - lgamma(cells$deaths + 1))
  }
}

# Define gnm_loglik(), which fits as StMoMo does, or with `eliminate` on one factor. With `choose`, every
# factor is tried and the fastest is kept.
prepare_gnm <- function(name, eliminate, choose) {
  factors <- if (eliminate) intersect(predictors[[name]], c("x", "t", "c")) else ""
  fitters <- lapply(if (choose) factors else factors[1], fitter, name)
  seconds <- if (choose) sapply(fitters, function(each) system.time(each())[["elapsed"]]) else 0
  gnm_loglik <<- fitters[[which.min(seconds)]]
  TRUE
}

# Read one series from each line of a file.
read_series <- function(path) {
  series <<- lapply(readLines(path), function(line) scan(text = line, quiet = TRUE))
  length(series)
}

# Search for each series' order, and give its forecast ten steps ahead.
auto_arima_forecasts <- function() sapply(series, function(each) forecast(auto.arima(each), h = 10)$mean[10])

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  cat(format(eval(parse(text = line)), digits = 12), "\n")
  flush(stdout())
}
