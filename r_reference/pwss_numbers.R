# The numbers of a fit of pwss.R, and the check of another program's search. Needs pwss_search.R.

# mgcv's cubic splines at the converged weights. It wants more rows than coefficients, so each row
# is repeated with a share of its weight. A huge sp makes it drop columns, so a smooth that is a
# straight line goes in as one.
pwss_by_mgcv <- function(fit) {
  model <- fit$model
  copies <- ceiling((length(model$all_owners) + 1) / sum(model$used))
  rows <- rep(which(model$used), copies)
  data <- list(y = (model$y - model$offset)[rows], w = fit$w[rows] / copies,
               linear = model$columns[rows, model$owner == 0, drop = FALSE])
  knots <- list()
  is_line <- fit$edf < 1 + 1e-7
  terms <- c("0", if (ncol(data$linear) || any(is_line)) "linear")
  for (j in seq_along(model$smooths)) {
    s <- model$smooths[[j]]
    name <- paste0("t", j)
    data[[name]] <- (s$x[rows] - s$knots[1]) / diff(range(s$knots))
    if (is_line[j]) {
      data$linear <- cbind(data$linear, data[[name]] - mean(data[[name]]))
      next
    }
    knots[[name]] <- (s$knots - s$knots[1]) / diff(range(s$knots))
    terms <- c(terms, sprintf("s(%s, bs = 'cr', k = %d)", name, length(s$knots)))
  }
  gam <- mgcv::gam(reformulate(terms, "y"), data = data, weights = w, knots = knots,
                   sp = if (!all(is_line)) fit$lam[!is_line],
                   control = mgcv::gam.control(scalePenalty = FALSE, rank.tol = 1e-13))
  curves <- vapply(gam$smooth, function(s) sum(gam$edf[s$first.para:s$last.para]), 0)
  list(mgcv_fitted = (head(fitted(gam), sum(model$used)) + model$offset[model$used]) * model$centre,
       mgcv_edf = replace(as.numeric(is_line), !is_line, curves))
}

# `grid` has a column of x for each smooth.
pwss_mean_numbers <- function(fit, grid = NULL, phi_is_fixed = TRUE) {
  model <- fit$model
  df <- sum(model$used) - sum(fit$hat)
  limits <- function(centre, se) cbind(centre - qt(0.975, df) * se, centre + qt(0.975, df) * se)
  se_fit <- sqrt(rowSums((model$columns %*% fit$errors[model$kept, , drop = FALSE])^2))
  weights <- fit$w * model$mean_prior
  residuals <- model$y * model$centre - fit$fitted
  room <- ifelse(model$used & fit$hat < 1 - 1e-10, 1 - fit$hat, NA)
  coef <- fit$summary$coefficients[, 1]
  se <- fit$summary$coefficients[, 2]
  bands <- do.call(rbind, lapply(seq_along(fit$lam), function(j) pwss_band(fit, j, grid[, j])))
  knots <- lapply(model$smooths, `[[`, "knots")
  criteria <- normal_criteria(residuals, weights * model$used, sum(fit$hat) + 2 - phi_is_fixed)
  c(criteria[c("df_log_lik", "aic", "bic")], fit[c("fitted", "log_lik", "sigma", "edf", "edf_joint", "hat")], list(
    names = model$names, coef = coef, se = se, confint = limits(coef, se),
    vcov = tcrossprod(fit$errors[model$all_owners == 0, , drop = FALSE]),
    tidy.statistic = coef / se, tidy.p_value = 2 * pt(-abs(coef / se), df),
    residuals = residuals, weights = weights,
    rstandard = residuals * sqrt(weights / room) / fit$sigma,
    df_residual = df, glance.df = sum(fit$hat), n = sum(model$used), n_dropped = model$n_dropped,
    centre = model$centre, sd_ratio = sqrt(exp(diff(range(log(fit$w / model$prior)[model$used])))),
    knots = unlist(knots), smooths.knots = lengths(knots), se_fit = se_fit,
    confidence_interval = limits(fit$fitted, se_fit),
    prediction_interval = limits(fit$fitted, sqrt(se_fit^2 + fit$sigma^2 / weights))[model$used, ],
    band = if (length(knots)) cbind(bands, limits(bands[, 1], bands[, 2]))
  ))
}

# The variance of phi's score when residuals, or rows, are resampled, over that of normal errors.
pwss_tail_factor <- function(problem, point, by_rows = TRUE) {
  room <- 1 - pwss_leverages(problem, point)
  rows <- room > 1e-6
  if (sum(rows) < 3) return(1)
  mu <- point$mu[problem$model$used][rows]
  squares <- point$w[rows] * (problem$y[rows] - mu)^2 / room[rows]
  scores <- squares / mean(squares) - 1
  z <- drop(scale(if (all(mu > 0)) log(mu) else mu))
  factor <- max(mean(scores^2), if (by_rows) weighted.mean(scores^2, z^2), na.rm = TRUE) / 2
  if (factor > 1 + 1.28 * sqrt(6 / sum(rows))) factor else 1
}

# If all rows that have a residual share one mean, every phi has the same likelihood.
pwss_is_flat <- function(problem, point) {
  mu <- point$mu[problem$model$used][1 - pwss_leverages(problem, point) > 1e-6]
  length(mu) > 0 && diff(range(mu)) <= 1e-8 * diff(range(problem$y))
}

# The test of phi = 1, from the maximum `peak` and the best fit at phi = 1.
pwss_test <- function(problem, peak, additive) {
  plain <- max(0, 2 * (peak$log_lik - additive$log_lik))
  held <- plain
  if (any(problem$open)) {
    starts <- list(additive, pwss_point(problem, peak$phi, additive$lam, peak$mu))
    none <- logical(length(problem$open))
    climbs <- lapply(starts, function(start) pwss_climb(problem, start, TRUE, open = none))
    held <- 2 * (pwss_highest(climbs)$log_lik - additive$log_lik)
  }
  tails <- pwss_tail_factor(problem, peak)
  null_tails <- max(tails, pwss_tail_factor(problem, additive, by_rows = FALSE))
  statistic <- max(0, min(plain, max(held, plain - 2 * (sum(problem$open) + 1)))) / null_tails
  list(likelihood_ratio = plain, tail_factor = tails, null_tail_factor = null_tails,
       statistic = statistic, df = 1, p_value = pchisq(statistic, 1, lower.tail = FALSE),
       is_flat = plain < 2e-6 && pwss_is_flat(problem, additive))
}

# The profile: the best smoothing at phi that is reached from any of the points `starts`.
pwss_profile <- function(problem, phi, starts) {
  pwss_highest(lapply(starts, function(start) {
    pwss_climb(problem, pwss_point(problem, phi, start$lam, start$mu), FALSE)
  }))
}

# Where the profile falls to `height` on one `side` (-1 or 1) of the peak. `guess` is tried first.
# `last` is the outermost fit known to be above that height, if there is one; it `is_level` unless
# its smoothing stopped where the fits with positive means run out.
pwss_limit <- function(problem, peak, height, side, guess, known, last = NULL, is_level = TRUE) {
  edge <- problem$range[(3 + side) / 2]
  phis <- vapply(known, `[[`, 0, "phi")
  profile <- function(phi) {
    nearest <- c(tail(which(phis <= phi), 1), head(which(phis > phi), 1))
    pwss_profile(problem, phi, c(known[nearest], if (length(last)) list(last),
                                 if (any(problem$open)) list(peak)))
  }
  excess <- function(phi) max(profile(phi)$log_lik - height, -1e3)
  guess <- side * min(side * guess, side * edge)
  reach <- side * (guess - peak$phi)
  if (guess == edge && excess(edge) >= 0) return(side * Inf)
  if (reach > 0) {
    there <- profile(guess)
    if (!is.null(there) && all(there$mu[problem$model$used] > 0)) {
      step <- (height - there$log_lik) / pwss_slopes(problem, there)[1]
      if (isTRUE(abs(step) < 1e-4 * reach)) return(guess + step)
    }
    # Where the fits run out the profile ends without crossing, at a place that is less sharp.
    margin <- side * 1e-3 * min(reach, abs(guess))
    if (length(last) && abs(last$phi - guess) <= abs(margin) && last$log_lik > height - 1e-3) {
      has_jump <- is_level && last$log_lik > height + 1e-3 && excess(guess + margin) < 0
      if (has_jump || !is_level) return(structure(guess, rough = TRUE))
    }
  }
  inside <- peak$phi
  stride <- 1 / (problem$spread * sqrt(length(problem$y)))
  while (inside != edge) {
    outside <- side * min(side * inside + stride, side * edge)
    if (excess(outside) < 0) return(uniroot(excess, c(inside, outside), tol = 1e-8 * stride)$root)
    inside <- outside
    stride <- 2 * stride
  }
  side * Inf
}

# The 95% interval, widened to 1 if the test does not reject that.
pwss_interval <- function(problem, peak, test, guesses, known, lasts = NULL, is_level = NULL) {
  if (test$is_flat) return(list(phi_interval = c(-Inf, Inf)))
  height <- peak$log_lik - qchisq(0.95, 1) / 2 * test$tail_factor
  ends <- lapply(1:2, function(i) {
    pwss_limit(problem, peak, height, 2 * i - 3, guesses[i], known, lasts[[i]], is_level[i])
  })
  is_rough <- any(lengths(lapply(ends, attr, "rough")) > 0)
  list(
    phi_interval = range(ends, if (test$p_value >= 0.05) 1),
    notes = if (is_rough) paste(
      "The interval for phi ends where the fits run out. R confirms that the profile there is",
      "high enough, but cannot place such an end exactly."
    )
  )
}

# The interval of a fit whose phi and smoothing were all chosen.
pwss_confint <- function(fit) {
  problem <- pwss_problem(fit$model, fit$lam * NA)
  peak <- pwss_point(problem, fit$phi, fit$lam, fit$fitted / fit$model$centre)
  test <- pwss_test(problem, peak, pwss_additive(problem))
  pwss_interval(problem, peak, test, rep(fit$phi, 2), list(peak))
}

# The other side's fits, each refitted here from its row of phi and lam and its column of means.
# NULL for one whose means do not come out again.
pwss_refits <- function(problem, fits) {
  lapply(seq_len(nrow(fits$at)), function(i) {
    mu <- fits$means[problem$model$used, i]
    point <- pwss_weighted(problem, fits$at[i, 1], fits$at[i, -1], mu)
    if (all(abs(point$mu[problem$model$used] - mu) <= 1e-4 * abs(mu) + 1e-9 * max(mu))) point
  })
}

# Is the slope in phi nil, beside the rough standard error of phi, or is phi at an end of its range?
pwss_is_level <- function(problem, point) {
  if (point$phi %in% problem$range || any(point$mu[problem$model$used] <= 0)) return(TRUE)
  abs(pwss_slopes(problem, point)[1]) < 0.01 * problem$spread * sqrt(length(problem$y))
}

# How far phi can move, as a share of its size, before the likelihood falls by 1e-10.
pwss_phi_uncertainty <- function(problem, peak) {
  step <- 1e-4 / problem$spread
  beside <- lapply(peak$phi + c(-step, step), pwss_point, problem = problem, lam = peak$lam,
                   start = peak$mu)
  if (any(lengths(beside) == 0)) return(0)
  curvature <- (2 * peak$log_lik - beside[[1]]$log_lik - beside[[2]]$log_lik) / step^2
  sqrt(2e-10 / abs(curvature)) / max(abs(peak$phi), 0.02 / problem$spread)
}

# `estimates` are the other side's maximum and its best fit at phi = 1. The highest likelihoods
# come from a search that knows neither; a second search sets out from each.
pwss_test_numbers <- function(problem, estimates) {
  theirs <- pwss_refits(problem, estimates)
  if (any(lengths(theirs) == 0)) stop("the fitted means do not solve the equations of pwss")
  additive <- pwss_additive(problem)
  peak <- pwss_climb(problem, theirs[[1]], TRUE)
  own <- pwss_search(problem, NULL, additive)
  # Two searches that both run into the edge of the feasible fits stop at no particular place.
  at_edge <- !pwss_is_level(problem, peak)
  if (at_edge) {
    peak <- theirs[[1]]
    if (!pwss_is_level(problem, own)) own <- additive
  }
  c(pwss_test(problem, theirs[[1]], theirs[[2]]), list(
    estimate = peak$phi, uncertainty = list(estimate = pwss_phi_uncertainty(problem, peak)),
    peak = theirs[[1]][c("phi", "lam", "mu", "log_lik")],
    highest_log_lik = own$log_lik, highest_null_log_lik = additive$log_lik,
    nearby_log_liks = c(peak$log_lik, pwss_climb(problem, theirs[[2]], FALSE)$log_lik),
    search_notes = if (at_edge) paste(
      "R too finds that the likelihood rises until the fits with positive means run out. It has",
      "no maximum there, so R takes our phi as it is."
    )
  ))
}

# `lam` is NA where the smoothing was chosen. Without `estimates` phi has none.
pwss_numbers <- function(fit, lam = numeric(), additive_lam = numeric(), phi_range = NULL,
                         phi_is_fixed = FALSE, grid = NULL, mgcv = FALSE,
                         estimates = NULL, profile = NULL, interval = NULL) {
  problem <- pwss_problem(fit$model, as.numeric(lam), phi_range)
  additive <- if (fit$phi == 1) fit else pwss_fit(fit$model, 1, additive_lam)
  numbers <- c(pwss_mean_numbers(fit, grid, phi_is_fixed), additive = pwss_mean_numbers(additive, grid),
               if (mgcv) pwss_by_mgcv(fit))
  if (phi_is_fixed) {
    own <- tryCatch(pwss_search(problem, fit$phi), error = function(e) NULL)
    given <- list(lam = fit$lam, mu = fit$fitted / fit$model$centre)
    nearby <- pwss_profile(problem, fit$phi, list(given))
    numbers$highest_log_lik_at_phi <- pwss_highest(list(own, nearby))$log_lik
  }
  if (is.null(estimates)) return(numbers)
  test <- pwss_test_numbers(problem, estimates)
  test$uncertainty[c("phi", "homoscedasticity.estimate")] <- test$uncertainty$estimate
  points <- pwss_refits(problem, profile)
  known <- Filter(Negate(is.null), points)
  lasts <- pwss_refits(problem, interval)
  ends <- pwss_interval(problem, test$peak, test, interval$ends, known, lasts, interval$is_level)
  c(numbers, ends, test, homoscedasticity = test[c("statistic", "df", "p_value", "estimate")], list(
    phi = test$estimate,
    profile.log_lik = vapply(points, function(point) c(point$log_lik, NA)[1], 0)
  ))
}
