# Bootstrap tests of linearity, after Takezawa and Tsujitani, "Test of Linearity by Nonparametric
# Regression".
#
#   source("linearity.R")
#   paper_test(cars$speed, cars$dist)
#   linearity_test(Ozone ~ Solar.R + Wind + Temp, airquality, term = "Wind")

# ---- The paper's own procedure, on smooth.spline ----

# The F statistic of the spline against a line or a constant, and the distance between the two fits.
paper_statistics <- function(x, y, null = "linear", ...) {
  simple <- if (null == "linear") lm.fit(cbind(1, x), y) else lm.fit(matrix(1, length(y)), y)
  spline <- smooth.spline(x, y, all.knots = TRUE, ...)
  smooth <- predict(spline, x)$y
  rss <- sum((y - smooth)^2)
  df <- c(spline$df - simple$rank, length(y) - spline$df)
  f <- ((sum(simple$residuals^2) - rss) / df[1]) / (rss / df[2])
  list(
    f_value = f, edf = spline$df, naive_p_value = pf(f, df[1], df[2], lower.tail = FALSE),
    distance = sum((simple$fitted.values - smooth)^2),
    null_fit = simple$fitted.values, variance = rss / df[2]
  )
}

# The loop that calibrates the F test.
paper_test <- function(x, y, null = "linear", resamples = 999, alpha = 0.05) {
  observed <- paper_statistics(x, y, null)
  p <- replicate(resamples, {
    resample <- observed$null_fit + rnorm(length(y), sd = sqrt(observed$variance))
    paper_statistics(x, resample, null)$naive_p_value
  })
  c(
    observed[c("f_value", "edf", "naive_p_value")],
    p_value = (1 + sum(p <= observed$naive_p_value, na.rm = TRUE)) / (1 + resamples),
    critical_p = sort(p)[floor(alpha * (1 + resamples))]
  )
}

# ---- One term of a weighted multiple regression, on dense matrices ----

# Natural cubic splines whose second derivatives are orthonormal on (0, 1).
curved_columns <- function(x, breaks) {
  knots <- c(0, 0, 0, breaks, 1, 1, 1)
  design <- function(at, derivs) splines::splineDesign(knots, at, derivs = derivs)
  conditions <- rbind(design(0, 0), design(0, 1), design(breaks, 2))
  inner <- seq_len(length(breaks) - 2)
  gaps <- diff(breaks)
  mass <- diag((gaps[inner] + gaps[inner + 1]) / 3, length(inner))
  mass[row(mass) + 1 == col(mass)] <- gaps[inner[-1]] / 6
  curvatures <- rbind(0, 0, 0, backsolve(chol(mass), diag(length(inner))), 0)
  design(x, 0) %*% forwardsolve(conditions, curvatures)
}

# The spline in the basis that makes it diagonal: at log lambda `at` it keeps a share of each
# coordinate u'e of the line's residuals. All vectors are times the root weights.
linearity_problem <- function(fit, term, null, df_rule, max_edf, breaks, rank) {
  w <- if (is.null(fit$weights)) rep(1, length(fit$residuals)) else fit$weights
  response <- as.numeric(model.response(fit$model))[w > 0]
  offset <- if (is.null(fit$offset)) 0 else fit$offset[w > 0]
  root <- sqrt(w[w > 0])
  linear <- model.matrix(fit)[w > 0, , drop = FALSE]
  column <- if (is.character(term)) match(term, colnames(linear)) else term
  x <- unname(linear[, column])
  if (is.null(breaks)) breaks <- sort(unique(x))
  to_unit <- function(x) (x - breaks[1]) / diff(range(breaks))
  curved <- root * curved_columns(to_unit(x), to_unit(breaks))
  curved <- qr.resid(qr(root * cbind(1, x - mean(x))), curved)
  line_qr <- qr(root * linear)
  null_qr <- if (null == "linear") line_qr else qr(root * linear[, -column, drop = FALSE])
  parts <- svd(qr.resid(line_qr, curved))
  if (is.null(rank)) rank <- sum(parts$d^2 > 1e-13 * sum(curved^2))
  if (rank < ncol(curved)) curved <- curved %*% parts$v[, seq_len(rank), drop = FALSE]
  logs <- 2 * log(parts$d[seq_len(rank)])
  df_left <- length(x) - line_qr$rank
  kept <- function(at) plogis(outer(logs, at, "-"))
  reaching <- function(df) {
    uniroot(function(at) sum(kept(at)) - df, range(logs) + c(-20, 20), tol = 1e-13)$root
  }
  most <- min(if (is.null(max_edf)) df_left / 2 else max_edf - 2, rank - 0.01)
  ends <- c(reaching(most), reaching(0.01))
  steps <- ceiling(diff(ends) / 0.4)
  list(x = x, y = root * (response - offset), response = response, root = root, column = column,
       n_dropped = length(fit$na.action), curved = curved, line_qr = line_qr, null_qr = null_qr,
       u = parts$u[, seq_len(rank), drop = FALSE], df_left = df_left, df_rule = df_rule,
       slope_df = line_qr$rank - null_qr$rank, reaching = reaching, ends = ends, kept = kept,
       left = function(at) plogis(-outer(logs, at, "-")),
       grid = ends[1] + diff(ends) / steps * (-3:(steps + 3)))
}

# All that the statistics need of each column of y: a row of squared coordinates, the sum of
# squares that is left, and the line's own against the null model.
as_responses <- function(problem, y) {
  e <- qr.resid(problem$line_qr, y)
  z <- crossprod(problem$u, e)
  slope <- if (problem$slope_df) colSums((qr.resid(problem$null_qr, y) - e)^2) else numeric(ncol(y))
  # Few responses can afford the form that does not cancel.
  rest <- if (ncol(y) == 1) sum((e - problem$u %*% z)^2) else colSums(e^2) - colSums(z^2)
  list(squares = t(z^2), rest = pmax(rest, 1e-14 * colSums(y^2) * (ncol(y) > 1)), slope = slope)
}

# For each row of `scores`, the least point of the grid, moved by four of Newton's steps on the
# polynomial through the logs of the seven around it. `of` reads other tables at that place.
grid_minima <- function(scores) {
  last <- ncol(scores) - 3
  nearest <- max.col(-scores[, 4:last, drop = FALSE], ties.method = "first") + 3
  columns <- outer(nearest, -3:3, "+")
  polynomial <- function(table) {
    window <- if (is.matrix(table)) table[cbind(c(row(columns)), c(columns))] else table[columns]
    window <- matrix(window, ncol = 7)
    centre <- window[, 4]
    coef <- log(window / centre) %*% t(solve(outer(-3:3, 0:6, "^")))
    cbind(log(centre), coef[, -1, drop = FALSE])
  }
  derivative <- function(coef) sweep(coef[, -1, drop = FALSE], 2, seq_len(ncol(coef) - 1), "*")
  value <- function(coef, at) Reduce(function(sum, j) sum * at + coef[, j], ncol(coef):1, 0)
  slope <- derivative(polynomial(scores))
  bend <- derivative(slope)
  offset <- 0
  for (step in 1:4) {
    offset <- offset - value(slope, offset) / pmax(abs(value(bend, offset)), 1e-300)
    offset <- pmin(pmax(offset, -(nearest > 4)), nearest < last)
  }
  list(is_curved = nearest < last | offset < 0, place = nearest + offset,
       log_of = function(table) value(polynomial(table), offset))
}

# Every statistic of every response, each with its own smoothing.
linearity_statistics <- function(problem, responses) {
  squares <- responses$squares
  df_left <- problem$df_left
  kept <- problem$kept(problem$grid)
  left <- problem$left(problem$grid)
  line_rss <- rowSums(squares) + responses$rest
  log_lambda <- function(best) {
    ifelse(best$is_curved, problem$grid[1] + (best$place - 1) * diff(problem$grid[1:2]), Inf)
  }
  share <- (squares %*% left^2 + responses$rest) / line_rss
  gcv <- grid_minima(sweep(share, 2, (df_left - colSums(kept))^2, "/"))
  chosen <- function(table) gcv$is_curved * exp(gcv$log_of(table))
  log_share <- gcv$is_curved * gcv$log_of(share)
  extra <- chosen(colSums(switch(problem$df_rule,
    trace = kept, approximate = 1.25 * kept, exact = 2 * kept - kept^2
  )))
  df1 <- extra + problem$slope_df
  df2 <- df_left - extra
  rss <- line_rss * exp(log_share)
  gain <- responses$slope - line_rss * expm1(log_share)
  f <- ifelse(df1 > 0, pmax(gain, 0) / df1 / (rss / df2), 0)
  penalised <- (squares %*% left + responses$rest) / line_rss
  scores <- sweep(penalised, 2, exp(-colSums(log(left)) / df_left), "*")
  reml <- grid_minima(scores)
  curved <- reml$is_curved * pmax(-reml$log_of(scores), 0)
  data.frame(
    edf = 2 + chosen(colSums(kept)), f = f, df1 = df1, df2 = df2, rss = rss,
    naive_p = ifelse(df1 > 0, pf(f, df1, df2, lower.tail = FALSE), 1),
    distance = responses$slope + chosen(squares %*% kept^2 + 1e-300),
    rlrt = df_left * (curved + log1p(responses$slope / line_rss)),
    explained = gain / (line_rss + responses$slope),
    at = log_lambda(gcv), reml_at = ifelse(curved > 0, log_lambda(reml), Inf)
  )
}

# What resampled errors are drawn from, and what wild ones give their signs to.
error_pool <- function(problem, observed, errors) {
  if (errors == "wild") {
    spare <- pmax(1 - hat(problem$null_qr), 1e-4)
    return(qr.resid(problem$null_qr, problem$y) / spare * sqrt(mean(spare)))
  }
  e <- qr.resid(problem$line_qr, problem$y)
  residuals <- drop(e - problem$u %*% (problem$kept(observed$at) * crossprod(problem$u, e)))
  (residuals - mean(residuals)) * sqrt(length(e) / (problem$df_left - observed$edf + 2))
}

# The first row of `table` is the observed data; the others are resamples.
calibrate <- function(table, statistic, alpha) {
  count <- nrow(table)
  share <- function(values) {
    findInterval(1e-9 * abs(values) - values, sort(-values)) / count
  }
  table$combined <- pmin(share(-table$naive_p), share(table$rlrt))
  extremeness <- switch(statistic,
    f = -table$naive_p, combined = -table$combined, table[[statistic]]
  )
  list(
    table = table, statistic = table[[statistic]][1],
    p_value = sum(extremeness >= extremeness[1] - 1e-9 * abs(extremeness[1])) / count,
    critical_p = sort(c(0, table$naive_p[-1]))[min(floor(alpha * count + 1e-9) + 1, count)]
  )
}

# `rank` is the number of the spline's directions, by default all that rounding leaves.
linearity_test <- function(formula, data, term, weights = NULL, null = "linear",
                           statistic = "combined", errors = "normal", resamples = 999,
                           df_rule = "trace", max_edf = NULL, alpha = 0.05,
                           breaks = NULL, rank = NULL, subset = NULL, contrasts = NULL) {
  rows <- eval(substitute(subset), data, parent.frame())
  fit <- do.call(lm, list(formula, data, weights = weights, subset = rows, contrasts = contrasts))
  problem <- linearity_problem(fit, term, null, df_rule, max_edf, breaks, rank)
  observed <- linearity_statistics(problem, as_responses(problem, cbind(problem$y)))
  pool <- error_pool(problem, observed, errors)
  variance <- observed$rss / (problem$df_left - observed$edf + 2)
  draw <- switch(errors,
    normal = function() rnorm(length(pool), sd = sqrt(variance)),
    resampled = function() sample(pool, replace = TRUE),
    wild = function() pool * sample(c(-1, 1), length(pool), replace = TRUE)
  )
  # No statistic depends on the null model's own fit, so the errors can stand for the responses.
  drawn <- linearity_statistics(problem, as_responses(problem, replicate(resamples, draw())))
  test <- calibrate(rbind(observed, drawn), statistic, alpha)
  shown <- observed[c("edf", "f", "naive_p", "distance", "rlrt")]
  list(summary = unlist(c(test[c("p_value", "critical_p")], shown)), problem = problem,
       observed = observed, pool = pool, variance = variance, statistic = statistic, alpha = alpha)
}
