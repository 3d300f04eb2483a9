# The adaptive model selection criterion, from given perturbed responses: Algorithm 3 of Miyata
# (2010). `responses` has a column for each perturbation and a row for each row of positive weight.
#
#   source("amsc.R")
#   fit <- lm(dist ~ speed, cars)
#   responses <- cars$dist + 0.5 * sigma(fit) * matrix(rnorm(50 * 200), 50)
#   amsc(fit, responses, scale = sigma(fit)^2)

# The rows of positive weight of an lm, glm or gam fit.
counted_rows <- function(fit) {
  is_glm <- inherits(fit, "glm")
  y <- if (is_glm) fit$y else model.response(model.frame(fit))
  weights <- if (is_glm) fit$prior.weights else fit$weights
  if (is.null(weights)) weights <- rep(1, length(y))
  used <- weights > 0
  response <- model.response(model.frame(fit))
  trials <- if (NCOL(response) == 2 && any(rowSums(response) > 1)) rowSums(response) else weights
  list(
    y = y[used], weights = weights[used], trials = trials[used], offset = fit$offset[used],
    used = used, family = family(fit)
  )
}

natural_parameter <- function(rows, mu, scale) {
  edge <- 1e-8
  switch(rows$family$family,
    gaussian = mu * rows$weights / scale,
    binomial = qlogis(pmin(pmax(mu, edge), 1 - edge)) * pmax(round(rows$weights), 1),
    poisson = log(pmax(mu, edge)) * rows$weights,
    Gamma = -rows$weights / (mu * scale),
    inverse.gaussian = -rows$weights / (2 * mu^2 * scale)
  )
}

log_likelihood <- function(rows, mu, scale) {
  y <- rows$y
  precision <- rows$weights / scale
  sum(switch(rows$family$family,
    gaussian = dnorm(y, mu, 1 / sqrt(precision), log = TRUE),
    binomial = precision / rows$trials * dbinom(round(y * rows$trials), round(rows$trials), mu, log = TRUE),
    poisson = precision * (ifelse(y > 0, y * log(mu), 0) - mu - lgamma(y + 1)),
    Gamma = dgamma(y, precision, rate = precision / mu, log = TRUE),
    inverse.gaussian = (log(precision / (2 * pi * y^3)) - precision * (y - mu)^2 / (y * mu^2)) / 2
  ))
}

# `mu` is the fit to the data, and refit(y, k) the fit to the k-th perturbed response.
perturbation_numbers <- function(rows, mu, refit, responses, tau, scale) {
  count <- ncol(responses)
  natural <- sapply(seq_len(count), function(k) natural_parameter(rows, refit(responses[, k], k), scale))
  gdf <- function(k) {
    centred <- function(values) values[, k] - rowMeans(values[, k])
    sum(centred(natural) * centred(responses)) / (length(k) - 1) / tau^2
  }
  left_out <- sapply(seq_len(count), function(k) gdf(seq_len(count)[-k]))
  log_lik <- log_likelihood(rows, mu, scale)
  list(
    value = gdf(seq_len(count)) - log_lik, log_lik = log_lik, gdf = gdf(seq_len(count)),
    gdf_se = (count - 1) * sd(left_out) / sqrt(count)
  )
}

means_given <- function(x, y, rows, control) {
  glm.fit(x, y, rows$weights, offset = rows$offset, family = rows$family, control = control)$fitted.values
}

# `knots` has the columns sample (0 for the data), candidate, term, position and is_step. Term 0
# marks a fit that is `held`, and a negative term a natural spline. This needs free_knot.R, and `fit`
# comes from there.
knot_means <- function(fit, rows, y, knots, sample, candidate) {
  own <- knots[knots[, 1] == sample & knots[, 2] == candidate, , drop = FALSE]
  x <- spline_design(fit$setting, lapply(seq_along(fit$splines), function(term) {
    spline_term(own[own[, 3] == term, 4], unique(own[own[, 3] == term & own[, 5] == 1, 4]), (-term) %in% own[, 3])
  }))
  x <- x[rows$used, ]
  x <- x[, with(qr(x * sqrt(rows$weights)), pivot[seq_len(rank)])]
  if (any(own[, 3] == 0)) {
    step <- held_fit(x, y, rows$weights, rows$offset, rows$family)
    return(rows$family$linkinv(step$fitted.values + if (is.null(rows$offset)) 0 else rows$offset))
  }
  means_given(x, y, rows, list(epsilon = 1e-13, maxit = 100))
}

# `chosen` is the other side's choice, counted from 0. It stands if it ties with R's own, as when two
# penalties give the same knots. `df_terms` are the terms whose df is chosen, named by their columns.
amsc_path <- function(fit, responses, knots, candidates, tau, scale, chosen, df_terms = list()) {
  rows <- counted_rows(fit)
  each <- sapply(seq_len(candidates), function(candidate) {
    refit <- function(y, k) knot_means(fit, rows, y, knots, k, candidate)
    unlist(perturbation_numbers(rows, refit(rows$y, 0), refit, responses, tau, scale))
  })
  count <- function(terms) tabulate(knots[knots[, 1] == 0 & knots[, 3] %in% terms, 2], candidates)
  value <- each["value", ]
  path <- c(lapply(df_terms, function(term) count(term) + 3), list(
    amsc = value, log_lik = each["log_lik", ], gdf = each["gdf", ], gdf_se = each["gdf_se", ],
    n_knots = count(seq_along(fit$splines))
  ))
  is_tied <- isTRUE(value[chosen + 1] - min(value) <= 1e-9 * length(rows$y))
  c(setNames(path, paste0("amsc_path.", names(path))), list(chosen = if (is_tied) chosen else which.min(value) - 1))
}

# The call that made a gam, on another response; without `sp` mgcv chooses the smoothing anew.
gam_means <- function(fit, rows, y, sp, where) {
  call <- fit$call
  data <- eval(call$data, where)
  complete <- setdiff(seq_len(nrow(data)), fit$na.action)
  data[complete, c(".y", ".w")] <- list(replace(fit$y, rows$used, y), fit$prior.weights)
  call$formula <- formula(fit)
  call$formula[[2]] <- quote(.y)
  call$data <- data
  call$weights <- quote(.w)
  if (length(sp)) call$sp <- sp
  fitted(eval(call, where))[rows$used]
}

own_scale <- function(fit) {
  if (inherits(fit, "gam")) return(fit$sig2)
  if (inherits(fit, "glm")) summary(fit)$dispersion else sigma(fit)^2
}

# A gam may be given the `sp` (a column each), and a free-knot fit needs the `knots`, that the
# search finds on each perturbed response.
amsc <- function(fit, responses, tau = 0.5, scale = own_scale(fit), sp = NULL, knots = NULL, where = parent.frame()) {
  force(where)
  rows <- counted_rows(fit)
  refit <- function(y, k) {
    if (inherits(fit, "gam")) return(gam_means(fit, rows, y, sp[, k], where))
    if (!is.null(fit$setting)) return(knot_means(fit, rows, y, knots, k, 1))
    x <- model.matrix(fit)[rows$used, !is.na(coef(fit)), drop = FALSE]
    means_given(x, y, rows, modifyList(as.list(fit$control), list(maxit = 100)))
  }
  c(perturbation_numbers(rows, fitted(fit)[rows$used], refit, responses, tau, scale), list(scale = scale))
}
