# Search for the ten times of the oral-dose problem with acebayes, and print the seconds taken and the times.
#
# The search has its default settings. Its utility is nested Monte Carlo with 1,000 inner draws, as one matrix
# product. The package's own utilities take no variance function, and have as many inner draws as outer ones.

suppressMessages(library(acebayes))
set.seed(1)

moments <- function(times, count) {
  draw <- function(centre) exp(rnorm(count, log(centre), sqrt(0.05)))
  ka <- draw(1)
  ke <- draw(0.1)
  mean <- 400 / draw(20) * ka / (ka - ke) * (exp(-outer(ke, times)) - exp(-outer(ka, times)))
  list(mean = mean, variance = 0.01 * mean^2 + 0.1)
}

utility <- function(d, B) {
  truth <- moments(d[, 1], B)
  inner <- moments(d[, 1], 1000)
  y <- truth$mean + sqrt(truth$variance) * rnorm(length(truth$mean))
  own <- -rowSums((y - truth$mean)^2 / truth$variance + log(truth$variance)) / 2
  constants <- -rowSums(inner$mean^2 / inner$variance + log(inner$variance)) / 2
  slopes <- cbind(inner$mean / inner$variance, -0.5 / inner$variance, constants, -1)
  -log((1 + rowSums(exp(tcrossprod(cbind(y, y^2, 1, own), slopes)))) / 1001)
}

seconds <- system.time(found <- ace(utility, matrix(runif(10, 0, 24)), lower = 0, upper = 24))[["elapsed"]]
cat(seconds, found$phase2.d, "\n")
