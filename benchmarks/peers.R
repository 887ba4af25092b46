# Solve one problem with one R package, and print the seconds taken and then the design as CSV.
#
#   Rscript peers.R ForLion|REX PROBLEM CAP_SECONDS DATA_FOLDER

arguments <- commandArgs(trailingOnly = TRUE)
cap <- as.numeric(arguments[3])
draws <- function(name) unname(as.matrix(read.csv(file.path(arguments[4], paste0(name, ".csv")))))
signs <- function(count) rep(list(c(-1, 1)), count)

# `ranges` and `levels` are the continuous and the discrete factors, in that order. `h` takes one point,
# `rows` a matrix of them. REX puts `grid` levels on each range. `more` holds further ForLion arguments.
flies <- list(
  ranges = list(c(0, 200)), link = "continuation", J = 3,
  h = function(x) rbind(c(1, x, x^2, 0, 0), c(0, 0, 0, 1, x), 0),
  theta = c(-1.935, -0.02642, 0.0003174, -9.159, 0.06386),
  more = list(delta0 = 1e-6, delta = 0.15)
)
esd <- list(
  ranges = list(c(25, 45)), levels = signs(4), link = "logit", grid = 2001,
  h = function(x) c(x, x[4] * x[5], 1),
  rows = function(x) cbind(x, x[, 4] * x[, 5], 1),
  theta = c(0.35, 1.5, -0.2, -0.15, 0.25, 0.4, -7.5),
  more = list(delta = 0.01, logscale = TRUE)
)
surface <- list(
  ranges = list(c(-25, 25), c(-200, 200), c(-150, 0), c(-100, 0), c(0, 16)), levels = signs(1),
  link = "cumulative", J = 5,
  h = function(x) rbind(cbind(diag(4), matrix(-x[c(6, 1:5)], 4, 6, byrow = TRUE)), 0),
  theta = c(
    -1.77994301, -0.05287782, 1.86852211, 2.76330779,
    -0.94437464, 0.18504420, -0.01638597, -0.03543202, -0.07060306, 0.10347917
  ),
  more = list(delta0 = 1e-2, epsilon = 1e-10, delta = 0.5)
)

logit <- function(continuous, two_level, grid, half_width = 1, pairs = FALSE, squares = FALSE, scale = 1) {
  both <- combn(continuous + two_level, 2)
  rows <- function(x) {
    cbind(1, x, if (pairs) x[, both[1, ], drop = FALSE] * x[, both[2, ], drop = FALSE], if (squares) x^2)
  }
  size <- ncol(rows(matrix(0, 1, continuous + two_level)))
  list(
    ranges = rep(list(c(-half_width, half_width)), continuous), levels = signs(two_level), link = "logit",
    grid = grid, rows = rows, h = function(x) drop(rows(rbind(x))),
    theta = round(scale * sin(seq_len(size)), 2), more = list(delta = 0.01, logscale = TRUE)
  )
}

# A mean's gradient in theta, by R's own `deriv`, on a grid with a step of 0.001.
nonlinear <- function(mean, theta, end, criterion = "D", target = NULL) {
  gradient <- function(formula, ...) attr(eval(deriv(formula, names(theta)), list2env(c(theta, list(...)))), "gradient")
  list(
    ranges = list(c(0, end)), grid = 1000 * end + 1, rows = function(x) gradient(mean, x = x[, 1]),
    criterion = criterion, target = if (!is.null(target)) drop(gradient(target))
  )
}
compartment <- function(...) nonlinear(~ s * (exp(-e * x) - exp(-a * x)), list(a = 4.298, e = 0.05884, s = 21.8), 48, ...)

changed <- function(problem, ...) replace(problem, names(list(...)), list(...))

problem <- switch(arguments[2],
  flies = flies,
  flies_draws = changed(flies, theta = draws("flies_draws")),
  esd = esd,
  esd_draws = changed(esd, theta = draws("esd_draws")),
  esd_prior = changed(esd,
    theta = NULL, lower = c(0.25, 1, -0.3, -0.3, 0.1, 0.35, -8), upper = c(0.45, 2, -0.1, 0, 0.4, 0.45, -7)
  ),
  esd_three_level = changed(esd,
    levels = c(signs(3), list(-1:1)),
    h = function(x) c(x, x[1] * x[5], 1), rows = function(x) cbind(x, x[, 1] * x[, 5], 1)
  ),
  surface = surface,
  surface_draws = changed(surface, theta = draws("surface_draws")),
  logit7 = changed(logit(7, 0, grid = 7, half_width = 3),
    theta = c(-0.4926, -0.628, -0.3283, 0.4378, 0.5283, -0.612, -0.6837, -0.2061)
  ),
  quadratic5 = logit(5, 0, grid = 15, pairs = TRUE, squares = TRUE),
  mixed16 = logit(6, 10, grid = 3),
  pairs10 = logit(4, 6, grid = 9, pairs = TRUE, scale = 0.5),
  michaelis = nonlinear(~ V * x / (K + x), list(V = 2, K = 1.5), 10),
  # The ODE's closed form, which forlion-jax is not given.
  chain = nonlinear(~ k1 / (k1 - k2) * (exp(-k2 * x) - exp(-k1 * x)), list(k1 = 0.7, k2 = 0.2), 20),
  compartment = compartment(),
  compartment_a = compartment("A"),
  compartment_area = compartment("c", ~ s * (1 / e - 1 / a)),
  compartment_peak = compartment("c", ~ log(a / e) / (a - e))
)

# At the package's default tolerance, with the merging distances of the paper and the vignette.
with_forlion <- function(problem) {
  theta <- problem$theta
  common <- c(problem$more, list(
    n.factor = c(rep(0, length(problem$ranges)), lengths(problem$levels)),
    factor.level = c(problem$ranges, problem$levels), hfunc = problem$h, link = problem$link, maxit = 1000
  ))
  solve <- function(method, ...) do.call(method, c(common, list(...)))
  setTimeLimit(elapsed = cap)
  found <- if (!is.null(problem$J) && is.matrix(theta)) {
    solve(ForLion::EW_ForLion_MLM_Optimal, J = problem$J, h.prime = NULL, bvec_matrix = theta)
  } else if (!is.null(problem$J)) {
    solve(ForLion::ForLion_MLM_Optimal, J = problem$J, h.prime = NULL, bvec = theta)
  } else if (is.matrix(theta)) {
    solve(ForLion::EW_ForLion_GLM_Optimal, Integral_based = FALSE, b_matrix = theta)
  } else if (is.null(theta)) {
    solve(ForLion::EW_ForLion_GLM_Optimal,
      Integral_based = TRUE, Lowerbounds = problem$lower, Upperbounds = problem$upper,
      joint_Func_b = function(b) 1 / prod(problem$upper - problem$lower)
    )
  } else {
    solve(ForLion::ForLion_GLM_Optimal, bvec = theta)
  }
  cbind(found$x.factor, found$p)
}

with_rex <- function(problem) {
  axes <- lapply(problem$ranges, function(ends) seq(ends[1], ends[2], length.out = problem$grid))
  points <- as.matrix(expand.grid(c(axes, problem$levels)))
  rows <- problem$rows(points)
  if (is.null(problem$criterion)) rows <- rows * sqrt(rowMeans(dlogis(rows %*% t(rbind(problem$theta)))))
  found <- suppressMessages(OptimalDesign::od_REX(rows,
    crit = c(problem$criterion, "D")[1], h = problem$target,
    eff = 0.999999, t.max = cap, echo = FALSE, track = FALSE
  ))
  cbind(points[found$supp, , drop = FALSE], found$w.supp)
}

options(rgl.useNULL = TRUE)
invisible(loadNamespace(c(ForLion = "ForLion", REX = "OptimalDesign")[[arguments[1]]]))
set.seed(482)
began <- Sys.time()
elapsed <- function() as.numeric(Sys.time() - began, units = "secs")
design <- tryCatch(
  if (arguments[1] == "REX") with_rex(problem) else with_forlion(problem),
  error = function(error) if (elapsed() < cap) stop(error)
)
setTimeLimit()
cat("seconds", elapsed(), "\n")
if (!is.null(design)) write.table(design, sep = ",", row.names = FALSE, col.names = FALSE)
