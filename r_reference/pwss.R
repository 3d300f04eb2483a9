# Power-weighted smoothing splines, as in Sakamoto, "Diagnosing homoscedasticity with the
# power-weighted smoothing spline". Equation numbers are the paper's.
#
#   source("pwss.R")
#   source("pwss_search.R")
#   fit <- pwss(Volume ~ s(Girth) + s(Height), trees)
#   fit$summary
#
# lam is for x scaled to [0, 1], prior weights of mean 1, and y over its geometric mean.

pwss_knots <- function(x, k) {
  values <- sort(unique(x))
  knots <- values[c(TRUE, diff(values) > 1e-10 * diff(range(values)))]
  knots[length(knots)] <- max(values)
  if (is.null(k)) k <- if (length(knots) <= 100) length(knots) else 50
  if (k < length(knots)) unname(quantile(knots, seq(0, 1, length.out = k))) else knots
}

# Appendix A.1. The function returned gives [X_S, Z_S] at any x, centred on the x given here.
pwss_basis <- function(x, knots, m) {
  to_unit <- function(x) (x - knots[1]) / diff(range(knots))
  breaks <- to_unit(knots)
  all_knots <- c(rep(0, 2 * m - 1), breaks, rep(1, 2 * m - 1))
  splines_at <- function(t, deriv = 0) splines::splineDesign(all_knots, t, 2 * m, derivs = deriv)
  natural <- diag(length(breaks) + 2 * m - 2)
  if (m > 1) {
    ends <- splines_at(rep(0:1, each = m - 1), rep(m:(2 * m - 2), 2))
    natural <- qr.Q(qr(t(ends), LAPACK = TRUE), complete = TRUE)[, -seq_len(2 * m - 2)]
  }
  # Gauss-Legendre quadrature by Golub and Welsch's method gives a root of the penalty.
  jacobi <- outer(1:m, 1:m, function(i, j) {
    ifelse(abs(i - j) == 1, pmin(i, j) / sqrt(4 * pmin(i, j)^2 - 1), 0)
  })
  gauss <- eigen(jacobi, symmetric = TRUE)
  nodes <- rep(head(breaks, -1), each = m) + c(outer((1 + gauss$values) / 2, diff(breaks)))
  root <- sqrt(c(outer(gauss$vectors[1, ]^2, diff(breaks)))) * splines_at(nodes, m) %*% natural
  parts <- svd(root)
  rank <- seq_len(length(breaks) - m)
  to_z <- natural %*% sweep(parts$v[, rank, drop = FALSE], 2, parts$d[rank], "/")
  uncentred <- function(x) {
    t <- to_unit(x)
    inside <- pmin(pmax(t, 0), 1)
    b <- splines_at(inside)
    for (d in seq_len(m - 1)) b <- b + (t - inside)^d / factorial(d) * splines_at(inside, d)
    cbind(outer(t - 0.5, seq_len(m - 1), "^"), b %*% to_z)
  }
  centres <- colMeans(uncentred(x))
  function(x) sweep(uncentred(x), 2, centres)
}

# The mixed model (11). Rows of weight zero stay in its matrices.
pwss_model <- function(formula, data, weights = NULL, m = 2, subset = NULL, contrasts = NULL) {
  rows <- eval(substitute(subset), data, parent.frame())
  environment(formula) <- list2env(list(s = function(x, ...) x), parent = environment(formula))
  frame <- do.call(model.frame, list(formula, data, weights = weights, subset = rows,
                                     drop.unused.levels = TRUE))
  design <- model.matrix(terms(frame), frame, contrasts)
  labels <- attr(terms(frame), "term.labels")
  is_smooth <- startsWith(labels, "s(")
  prior <- if (is.null(weights)) rep(1, nrow(frame)) else model.weights(frame)
  used <- prior > 0
  smooths <- lapply(which(is_smooth), function(term) {
    options <- as.list(str2lang(labels[term]))
    x <- unname(design[, attr(design, "assign") == term])
    order <- if (is.null(options[["m"]])) m else eval(options[["m"]])
    knots <- pwss_knots(x[used], eval(options[["k"]]))
    at <- pwss_basis(x[used], knots, order)
    list(x = x, m = order, knots = knots, at = at, basis = at(x),
         rough = seq_len(length(knots) - 1) >= order)
  })
  linear <- design[, !attr(design, "assign") %in% which(is_smooth), drop = FALSE]
  columns <- do.call(cbind, c(list(linear), lapply(smooths, `[[`, "basis")))
  owner <- rep(0:length(smooths), c(ncol(linear), vapply(smooths, function(s) ncol(s$basis), 0)))
  rough <- c(logical(ncol(linear)), unlist(lapply(smooths, `[[`, "rough")))
  # A parametric column that repeats a smooth's polynomial is the one to go.
  first <- if (attr(terms(frame), "intercept")) 1 else integer()
  free <- unique(c(first, which(!rough & owner > 0), which(owner == 0)))
  pivoted <- qr(sqrt(prior) * columns[, free, drop = FALSE])
  kept <- sort(c(free[pivoted$pivot[seq_len(pivoted$rank)]], which(rough)))
  y <- unname(model.response(frame))
  centre <- exp(mean(log(y[used])))
  offset <- if (is.null(model.offset(frame))) 0 * y else model.offset(frame)
  list(y = y / centre, offset = offset / centre, centre = centre, used = used,
       prior = prior / mean(prior[used]), mean_prior = mean(prior[used]), smooths = smooths,
       n_dropped = length(attr(frame, "na.action")),
       names = as.character(colnames(linear)), all_owners = owner, kept = kept,
       columns = columns[, kept, drop = FALSE], owner = owner[kept], rough = rough[kept])
}

# The QR form of the equations (12), with the heavy rows first. `solver` turns y into coefficients.
pwss_equations <- function(x, w, ridge) {
  stacked <- rbind(sqrt(w) * x, diag(sqrt(ridge), ncol(x)))
  heavy <- order(rowSums(stacked^2), decreasing = TRUE)
  parts <- qr(stacked[heavy, , drop = FALSE], LAPACK = TRUE)
  list(parts = parts, solver = function(y) qr.coef(parts, c(sqrt(w) * y, 0 * ridge)[heavy]))
}

pwss_inverse_root <- function(equations) {
  triangle <- qr.R(equations$parts)
  backsolve(triangle, diag(ncol(triangle)))[order(equations$parts$pivot), , drop = FALSE]
}

pwss_ridge <- function(model, lam) c(0, lam)[model$owner + 1] * model$rough

pwss_weights <- function(model, mu, phi) ifelse(model$used, model$prior * mu^(2 * phi - 2), 0)

# (10a) and (10b) at fixed weights, until the terms stand still. `terms` has a column for the
# parametric part and one for each smooth.
pwss_backfit <- function(model, w, lam, terms) {
  linear <- model$columns[, model$owner == 0, drop = FALSE]
  has_constant <- ncol(linear) > 0 && max(abs(qr.resid(qr(linear), w * 0 + 1))) < 1e-9
  bases <- c(list(linear), lapply(model$smooths, function(s) cbind(if (has_constant) 1, s$basis)))
  ridges <- c(list(numeric(ncol(linear))),
              Map(function(s, l) c(if (has_constant) 0, l * s$rough), model$smooths, lam))
  active <- which(lengths(ridges) > 0)
  solvers <- list()
  for (j in active) {
    solvers[[j]] <- tcrossprod(pwss_inverse_root(pwss_equations(bases[[j]], w, ridges[[j]])))
  }
  coefs <- attr(terms, "coefs")
  if (is.null(coefs)) coefs <- lapply(ridges, `*`, 0)
  for (sweep in 1:200) {
    before <- terms
    for (j in active) {
      # Solving for the change keeps rounding errors from piling up.
      residuals <- model$y - model$offset - rowSums(terms)
      slope <- crossprod(bases[[j]], w * residuals) - ridges[[j]] * coefs[[j]]
      change <- drop(solvers[[j]] %*% slope)
      coefs[[j]] <- coefs[[j]] + change
      curve <- drop(bases[[j]] %*% change)
      level <- if (has_constant && j > 1) mean(curve[model$used]) else 0
      terms[, j] <- terms[, j] + curve - level
      terms[, 1] <- terms[, 1] + level
    }
    if (!isTRUE(max(abs(terms - before)) >= 1e-13)) break
  }
  structure(terms, coefs = coefs)
}

# The fixed point of the weights. `update(w)` gives the means at weights w. Its steps are
# shortened, as in the paper, and more so whenever they overshoot. NULL: none was found.
pwss_iterate <- function(model, phi, update, start) {
  mu <- if (is.null(start)) model$y else start / model$centre
  used <- model$used
  share <- 0.7
  last <- 0
  for (step in 1:2000) {
    w <- pwss_weights(model, mu, phi)
    if (!all(is.finite(w))) return(NULL)
    target <- update(w)
    if (phi == 1 && step == 1) mu <- target + 1
    move <- (target - mu)[used] / if (phi == 1) 1 else mu[used]
    if (!all(is.finite(move))) return(NULL)
    if (max(abs(move)) < max(1e-11 * min(sd(log(model$y[used])), 1), 1e-13)) return(target)
    share <- if (sum(move * last) < 0) max(share * 0.7, 0.02) else min(share * 1.1, 0.9)
    last <- move
    mu <- if (phi == 1) target else mu + min(share, 0.5 / max(-move, 1e-9)) * (target - mu)
    if (phi != 1 && min(mu[used] / model$y[used]) < 1e-9) return(NULL)
  }
  NULL
}

# (13) and (14) at the means mu. The constant makes it the density of orthonormal contrasts of y.
pwss_assess <- function(model, phi, lam, mu) {
  w <- pwss_weights(model, mu, phi)
  ridge <- pwss_ridge(model, lam)
  equations <- pwss_equations(model$columns, w, ridge)
  coef <- equations$solver(model$y - model$offset)
  df <- sum(model$used) - sum(!model$rough)
  residuals <- model$y - model$offset - model$columns %*% coef
  variance <- (sum(w * residuals^2) + sum(ridge * coef^2)) / df
  half_log_det <- function(parts) sum(log(abs(diag(qr.R(parts)))))
  log_lik <- -df / 2 * (log(2 * pi * variance * model$centre^2) + 1) +
    sum(log(ridge[model$rough])) / 2 + sum(log(w[model$used])) / 2 -
    half_log_det(equations$parts) +
    half_log_det(qr(model$columns[model$used, !model$rough, drop = FALSE], LAPACK = TRUE))
  list(w = w, coef = coef, variance = variance, log_lik = log_lik, equations = equations)
}

# What is not given is searched for: phi, and the entries of lam that are NA. `start` is a first
# guess at the fitted values; by default the response.
pwss <- function(formula, data, phi = NULL, lam = NA, m = 2, weights = NULL, start = NULL,
                 subset = NULL, contrasts = NULL) {
  rows <- eval(substitute(subset), data, parent.frame())
  model <- do.call(pwss_model, list(formula, data, weights, m, rows, contrasts))
  lam <- rep_len(as.numeric(lam), length(model$smooths))
  if (!is.null(phi) && !anyNA(lam)) return(pwss_fit(model, phi, lam, start))
  best <- pwss_search(pwss_problem(model, lam), phi)
  pwss_fit(model, best$phi, best$lam, best$mu * model$centre)
}

pwss_fit <- function(model, phi, lam, start = NULL) {
  terms <- matrix(0, length(model$y), 1 + length(lam))
  mu <- pwss_iterate(model, phi, function(w) {
    terms <<- pwss_backfit(model, w, lam, terms)
    model$offset + rowSums(terms)
  }, start)
  # A fixed point that repels the paper's iteration can still be reached by Newton's method.
  if (is.null(mu)) {
    mu <- pwss_point(pwss_problem(model, lam), phi, lam, if (length(start)) start / model$centre)$mu
  }
  if (is.null(mu)) stop("backfitting found no fit whose means are all positive")
  at <- pwss_assess(model, phi, lam, mu)
  root <- pwss_inverse_root(at$equations)
  each <- 1 - rowSums(root^2) * pwss_ridge(model, lam)
  edf <- vapply(seq_along(lam), function(j) {
    basis <- cbind(1, model$smooths[[j]]$basis)
    own <- pwss_equations(basis, at$w, c(0, lam[j] * model$smooths[[j]]$rough))
    sum(at$w * (basis %*% pwss_inverse_root(own))^2) - 1
  }, 0)
  coef <- rep(NA_real_, length(model$all_owners))
  coef[model$kept] <- at$coef * model$centre
  errors <- matrix(NA_real_, length(coef), ncol(root))
  errors[model$kept, ] <- root * sqrt(at$variance) * model$centre
  linear <- model$all_owners == 0
  table <- cbind(estimate = coef[linear], se = sqrt(rowSums(errors[linear, , drop = FALSE]^2)))
  rownames(table) <- model$names
  list(model = model, phi = phi, lam = lam, fitted = mu * model$centre, w = at$w, coef = coef,
       errors = errors, log_lik = at$log_lik, hat = at$w * rowSums((model$columns %*% root)^2),
       sigma = sqrt(at$variance * model$mean_prior) * model$centre, edf = edf,
       edf_joint = vapply(seq_along(lam), function(j) sum(each[model$owner == j]), 0),
       summary = list(phi = phi, edf = edf, coefficients = table, log_lik = at$log_lik))
}

# Smooth j and its standard error at x.
pwss_band <- function(fit, j, x) {
  own <- fit$model$all_owners == j & !is.na(fit$coef)
  basis <- fit$model$smooths[[j]]$at(x)[, own[fit$model$all_owners == j], drop = FALSE]
  cbind(basis %*% fit$coef[own], sqrt(rowSums((basis %*% fit$errors[own, , drop = FALSE])^2)))
}
