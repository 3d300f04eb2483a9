# Ridge regression from its definition, and Takeuchi's distances by deleting each row and
# refitting. Unlike MASS::lm.ridge it takes weights, other scalings and collinear columns.
#
#   source("ridge.R")
#   design <- ridge_design(Employed ~ ., longley)
#   ridge_by_definition(design, 0.05)$coef
#   ridge_influence_by_refitting(design, 0.05)

# The weighted, centred and scaled columns `z`, and the matrix `back` that turns their
# coefficients into those of the columns as given.
ridge_design <- function(formula, data, weights = NULL, scale = "rms") {
  frame <- do.call(model.frame, list(formula, data, weights = weights, drop.unused.levels = TRUE))
  given <- model.matrix(terms(frame), frame)
  offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
  w <- if (is.null(weights)) rep(1, nrow(given)) else model.weights(frame)
  x <- given[w > 0, , drop = FALSE]
  y <- (model.response(frame) - offset)[w > 0]
  w <- w[w > 0]
  penalised <- attr(given, "assign") > 0
  means <- if (all(penalised)) 0 * penalised else colSums(w * x) / sum(w) * penalised
  level <- if (all(penalised)) 0 else sum(w * y) / sum(w)
  z <- sqrt(w) * sweep(x, 2, means)
  lengths <- apply(z, 2, function(column) norm(cbind(column), "F"))
  varies <- lengths > 1e-12 * apply(sqrt(w) * x, 2, function(column) norm(cbind(column), "F"))
  scales <- switch(scale, rms = lengths / sqrt(length(y)), correlation = lengths, none = 1)
  scales <- ifelse(penalised, scales, 1)
  back <- diag(1 / scales, ncol(x))
  back[!penalised, penalised] <- -(means / scales)[penalised]
  z <- sweep(z, 2, scales, "/")[, varies, drop = FALSE]
  y <- sqrt(w) * (y - level)
  least <- lm.fit(z, y, tol = 1e-9)
  list(
    z = z, y = y, n = length(y), penalised = penalised[varies], back = back[, varies, drop = FALSE],
    level = level * !penalised, varies = varies, given = given, offset = offset, scale = scale,
    least = least, variance = if (least$df.residual) sum(least$residuals^2) / least$df.residual
  )
}

# The minimiser of |y - z b|^2 + k |b|^2 for each column of y; at k = 0 the shortest one.
ridge_solve <- function(z, y, k, penalised) {
  y <- as.matrix(y)
  if (k > 0) {
    prior <- diag(sqrt(k), ncol(z))[penalised, , drop = FALSE]
    stacked <- qr(rbind(z, prior), tol = 0)
    b <- qr.coef(stacked, rbind(y, matrix(0, nrow(prior), ncol(y))))
    # One step of refinement, for columns that are tiny beside the root of k.
    gradient <- crossprod(z, y - z %*% b) - k * penalised * b
    return(b + backsolve(qr.R(stacked), backsolve(qr.R(stacked), gradient, transpose = TRUE)))
  }
  decomposition <- qr(z, tol = 1e-9)
  b <- qr.coef(decomposition, y)
  aliased <- is.na(b[, 1])
  b[aliased, ] <- 0
  if (!any(aliased)) return(b)
  null <- qr.coef(decomposition, z[, aliased, drop = FALSE])
  null[aliased, ] <- -diag(sum(aliased))
  b - null %*% qr.coef(qr(null * penalised, tol = 0), b * penalised)
}

ridge_by_definition <- function(design, k) {
  z <- design$z
  # The estimate is linear in y, and depends on it only through the space that z spans.
  q <- qr.Q(design$least$qr)[, seq_len(design$least$rank), drop = FALSE]
  map <- ridge_solve(z, q, k, design$penalised)
  b <- map %*% crossprod(q, design$y)
  coef <- drop(design$back %*% b) + design$level
  hat <- rowSums((z %*% map) * q)
  rss <- sum((design$y - z %*% b)^2)
  spread <- apply(design$back %*% map, 1, function(row) norm(cbind(row), "F"))
  list(
    names = colnames(design$given), k = k,
    coef = setNames(ifelse(design$varies, coef, NA), colnames(design$given)),
    se = ifelse(design$varies, spread * sqrt(c(design$variance, NA)[1]), NA), spread = spread,
    fitted = drop(design$given %*% coef) + design$offset, hat = hat, edf = sum(hat), rss = rss,
    gcv = rss / (design$n - sum(hat) + sum(!design$penalised))^2
  )
}

# Hoerl-Kennard-Baldwin and Lawless-Wang, with MASS's multiplier and with Takeuchi's.
ridge_rules <- function(design) {
  b <- ridge_solve(design$z, design$y, 0, design$penalised) * design$penalised
  variance <- if (any(design$penalised)) c(design$variance, NA)[1] else NA
  hkb <- variance / sum(b^2)
  lw <- variance / sum((design$z %*% b)^2) * if (design$scale == "rms") design$n else 1
  p <- design$least$rank
  spare <- p - sum(!design$penalised) - 2
  if (spare < 0) spare <- NA
  list(k_hkb = spare * hkb, k_lw = spare * lw, k_hkb_paper = p * hkb, k_lw_paper = p * lw)
}

# The least GCV over all k. Where least squares interpolates, the intercept is counted in it.
ridge_least_gcv <- function(design, k) {
  score <- function(k) {
    fit <- ridge_by_definition(design, k)
    if (design$least$df.residual) fit$gcv else fit$rss / (design$n - fit$edf)^2
  }
  grid <- log(k) + seq(-10, 10, 0.5)
  best <- grid[which.min(vapply(exp(grid), score, numeric(1)))]
  optimize(function(t) score(exp(t)), best + c(-0.5, 0.5), tol = 1e-9)$objective / score(k)
}

# `result` is from MASS::lm.ridge or from ridge_by_definition.
ridge_numbers <- function(result, design, by_gcv = FALSE) {
  is_mass <- inherits(result, "ridgelm")
  numbers <- c(if (is_mass) ridge_by_definition(design, result$lambda) else result, ridge_rules(design))
  if (is_mass) {
    numbers[c("coef", "gcv")] <- list(coef(result), result$GCV)
    if (!is.null(design$variance)) numbers[c("k_hkb", "k_lw")] <- result[c("kHKB", "kLW")]
  }
  if (by_gcv) numbers$least_gcv_over_ours <- ridge_least_gcv(design, numbers$k)
  numbers
}

ridge_influence_by_refitting <- function(design, k, rows = seq_len(design$n)) {
  z <- design$z
  y <- design$y
  n <- design$n
  least <- design$least
  p <- least$rank
  kept <- least$qr$pivot[seq_len(p)]
  triangle <- qr.R(least$qr)[seq_len(p), seq_len(p), drop = FALSE]
  fit <- ridge_by_definition(design, k)
  b <- ridge_solve(z, y, k, design$penalised)
  residuals <- drop(y - z %*% b)
  h <- hat(least$qr)
  log_lik <- function(errors, variance) dnorm(errors, sd = sqrt(variance), log = TRUE)
  one <- function(i) {
    is_alone <- h[i] > 1 - 1e-13
    if (is_alone && fit$hat[i] > 1 - 1e-13) return(c(1, rep(NaN, 5), rep(0, sum(design$varies))))
    change <- b - ridge_solve(z[-i, , drop = FALSE], y[-i], k, design$penalised)
    left <- lm.fit(z[-i, , drop = FALSE], least$residuals[-i], tol = 1e-9)$residuals
    rss_left <- if (least$df.residual > 1) sum(left^2) else NaN
    # Cook's distance measures the change against the covariance of the ridge estimate.
    pull <- crossprod(z, z %*% change) + k * design$penalised * change
    cook <- sum(backsolve(triangle, pull[kept], transpose = TRUE)^2) / (p * design$variance)
    fall <- log_lik(residuals, sum(least$residuals^2) / n) -
      log_lik(residuals + z %*% change, rss_left / (n - 1))
    factor <- if (is_alone) NaN else sqrt(h[i] / (p * design$variance)) / (1 - h[i])
    dfbetas <- design$back %*% change / (fit$spread * sqrt(rss_left / (least$df.residual - 1)))
    c(
      fit$hat[i], cook, if (is_alone) 0 else (1 - h[i]) / (1 - fit$hat[i]),
      factor * least$residuals[i], factor * (residuals[i] - least$residuals[i]), 2 * sum(fall),
      dfbetas[design$varies]
    )
  }
  table <- t(vapply(rows, one, numeric(6 + sum(design$varies))))
  measures <- as.data.frame(table[, 1:6, drop = FALSE], row.names = rownames(z)[rows])
  names(measures) <- c("hat", "cooks_distance", "s", "c", "d", "likelihood_distance")
  structure(measures, dfbetas = table[, -(1:6), drop = FALSE])
}

ridge_influence_numbers <- function(measures) c(measures, list(dfbetas = attr(measures, "dfbetas")))

# With no `rows` there are no distances.
ridge_path_by_refitting <- function(design, k, rows = seq_len(design$n)) {
  fits <- lapply(k, ridge_by_definition, design = design)
  measures <- if (length(rows)) lapply(k, ridge_influence_by_refitting, design = design, rows = rows)
  collect <- function(items, name) do.call(cbind, lapply(items, `[[`, name))
  list(
    k = k, coef = t(collect(fits, "coef")), gcv = drop(collect(fits, "gcv")),
    edf = drop(collect(fits, "edf")), hat = collect(measures, "hat"),
    cooks_distance = collect(measures, "cooks_distance"),
    likelihood_distance = collect(measures, "likelihood_distance")
  )
}
