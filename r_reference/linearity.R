# Bootstrap tests of linearity, after Takezawa and Tsujitani, "Test of Linearity by Nonparametric
# Regression".
#
#   source("linearity.R")
#   paper_test(cars$speed, cars$dist)
#   linearity_test(Ozone ~ Solar.R + Wind + Temp, airquality, term = "Wind")

# ---- The paper's own procedure, on smooth.spline ----

# F of (2.6), or with null = "constant" of (6.5), and the distance (4.1).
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

# Section 5: the loop that calibrates the F test.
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

# The least value on a grid of log lambda, refined between its neighbours; NA at the smooth end.
best_log_lambda <- function(score, grid) {
  k <- which.min(score(grid))
  ends <- grid[c(max(k - 1, 1), min(k + 1, length(grid)))]
  best <- optimize(score, ends, tol = 1e-7)$minimum
  if (best > grid[length(grid)] - 1e-5) NA else best
}

# Returns a function that gives every statistic of one response.
spline_against_line <- function(x, linear, null, w, breaks, df_rule, max_edf) {
  root <- sqrt(w)
  line_qr <- qr(root * linear)
  null_qr <- qr(root * null)
  spare <- pmax(1 - hat(null_qr), 1e-4)
  span <- range(breaks)
  curved <- root * curved_columns((x - span[1]) / diff(span), (breaks - span[1]) / diff(span))
  size <- sum(qr.resid(qr(root * cbind(1, x - mean(x))), curved)^2)
  parts <- svd(qr.resid(line_qr, curved), nv = 0)
  u <- parts$u[, parts$d^2 > 1e-13 * size, drop = FALSE]
  logs <- 2 * log(parts$d[seq_len(ncol(u))])
  df_left <- length(x) - line_qr$rank
  kept <- function(at) plogis(outer(logs, at, "-"))
  left <- function(at) plogis(-outer(logs, at, "-"))
  reaching <- function(df) {
    uniroot(function(at) sum(kept(at)) - df, range(logs) + c(-20, 20), tol = 1e-11)$root
  }
  most <- min(if (is.null(max_edf)) df_left / 2 else max_edf - 2, ncol(u) - 0.01)
  ends <- c(reaching(most), reaching(0.01))
  grid <- seq(ends[1], ends[2], length.out = ceiling(diff(ends) / 0.4) + 1)

  function(y) {
    e <- qr.resid(line_qr, root * y)
    null_residuals <- qr.resid(null_qr, root * y)
    z <- drop(crossprod(u, e))
    rest <- sum((e - u %*% z)^2)
    gcv <- function(at) log(rest + colSums((left(at) * z)^2)) - 2 * log(df_left - colSums(kept(at)))
    reml <- function(at) {
      df_left * log((rest + colSums(left(at) * z^2)) / sum(e^2)) - colSums(log(left(at)))
    }
    at <- best_log_lambda(gcv, grid)
    s <- if (is.na(at)) 0 * z else drop(kept(at))
    residuals <- drop(e - u %*% (s * z))
    extra <- switch(df_rule, trace = sum(s), approximate = 1.25 * sum(s), exact = sum(2 * s - s^2))
    df <- c(extra + line_qr$rank - null_qr$rank, df_left - extra)
    rss <- sum(residuals^2)
    f <- if (df[1] > 0) ((sum(null_residuals^2) - rss) / df[1]) / (rss / df[2]) else 0
    at <- best_log_lambda(reml, grid)
    slope <- if (null_qr$rank < line_qr$rank) log(sum(null_residuals^2) / sum(e^2)) else 0
    list(
      edf = 2 + sum(s), f = f,
      naive_p = if (df[1] > 0) pf(f, df[1], df[2], lower.tail = FALSE) else 1,
      distance = if (df[1] > 0) sum((null_residuals - residuals)^2) else 0,
      rlrt = df_left * slope + if (is.na(at)) 0 else max(0, -reml(at)),
      residuals = residuals * sqrt(length(y) / (df_left - sum(s))),
      wild = null_residuals / spare * sqrt(mean(spare))
    )
  }
}

statistics_table <- function(statistics, responses) {
  wanted <- c("edf", "f", "naive_p", "distance", "rlrt")
  as.data.frame(t(apply(responses, 2, function(y) unlist(statistics(y)[wanted]))))
}

# The first row of `table` is the observed data; the others are resamples.
bootstrap_p <- function(table, statistic) {
  share <- function(values) rank(-values, ties.method = "max") / length(values)
  extremeness <- switch(statistic,
    f = -table$naive_p,
    combined = -pmin(share(-table$naive_p), share(table$rlrt)),
    table[[statistic]]
  )
  mean(extremeness >= extremeness[1] - 1e-9 * abs(extremeness[1]))
}

linearity_test <- function(formula, data, term, weights = NULL, null = "linear",
                           statistic = "combined", errors = "normal", resamples = 999,
                           df_rule = "trace", max_edf = NULL, breaks = NULL) {
  fit <- do.call(lm, list(formula, data, weights = weights))
  w <- if (is.null(fit$weights)) rep(1, length(fit$residuals)) else fit$weights
  offset <- if (is.null(fit$offset)) 0 else fit$offset
  y <- as.numeric(model.response(fit$model) - offset)[w > 0]
  linear <- model.matrix(fit)[w > 0, , drop = FALSE]
  w <- w[w > 0]
  column <- if (is.character(term)) match(term, colnames(linear)) else term
  x <- linear[, column]
  statistics <- spline_against_line(
    x, linear, if (null == "linear") linear else linear[, -column, drop = FALSE], w,
    if (is.null(breaks)) sort(unique(x)) else breaks, df_rule, max_edf
  )
  observed <- statistics(y)
  draw <- switch(errors,
    normal = function() rnorm(length(y), sd = sqrt(mean(observed$residuals^2))),
    resampled = function() sample(observed$residuals - mean(observed$residuals), replace = TRUE),
    wild = function() observed$wild * sample(c(-1, 1), length(y), replace = TRUE)
  )
  # No statistic depends on the null model's own fit, so the errors can stand for the responses.
  table <- statistics_table(statistics, cbind(y, replicate(resamples, draw()) / sqrt(w)))
  list(
    summary = c(p_value = bootstrap_p(table, statistic), unlist(table[1, ])),
    statistics = statistics, statistic = statistic, x = x, y = y, w = w
  )
}

# The observed statistics, and those of `responses`: the resamples that the other side drew.
linearity_numbers <- function(test, responses, null, alone) {
  table <- statistics_table(test$statistics, cbind(test$y, responses))
  numbers <- c(
    as.list(table[1, ]),
    setNames(as.list(table[-1, ]), paste0("resampled_", names(table))),
    p_value_of_shared_resamples = bootstrap_p(table, test$statistic),
    p_value = test$summary[["p_value"]]
  )
  if (alone) {
    control <- list(high = 2.5, tol = 1e-7)
    at_same_edf <- paper_statistics(test$x, test$y, null, df = numbers$edf, control.spar = control)
    numbers$f_by_smooth_spline <- at_same_edf$f_value
  }
  numbers
}
