# An additive model of cubic B-splines with given knots, by splineDesign and glm.
#
#   source("free_knot.R"); source("amsc.R")
#   fit <- free_knot_glm(dist ~ s(speed), cars, knots = list(c(15.5, 15.5, 15.5, 15.5)))
#   summary(fit)

# A term is described by its `inner` knots, each as often as it repeats; by those of its fourfold
# knots that are `steps`, where only the level changes; and by whether it is `natural`.
spline_term <- function(inner, steps = NULL, natural = FALSE) {
  list(inner = as.numeric(inner), steps = as.numeric(steps), natural = natural)
}

# All knots of the B-splines, with the boundary at the range of x.
knot_vector <- function(x, term) c(rep(min(x), 4), term$inner[!term$inner %in% term$steps], rep(max(x), 4))

# The B-splines at x; beyond the range of x[used] they go on as lines. A natural spline has no
# curvature at its ends, which fixes the first and last coefficients.
spline_basis <- function(x, term, used) {
  knots <- knot_vector(x[used], term)
  inside <- pmin(pmax(x, min(knots)), max(knots))
  basis <- splines::splineDesign(knots, inside) + (x - inside) * splines::splineDesign(knots, inside, derivs = 1)
  if (!term$natural) return(basis)
  curvature <- splines::splineDesign((knots - min(knots)) / diff(range(knots)), 0:1, derivs = 2)
  outer <- c(1, ncol(basis))
  basis[, -outer] - basis[, outer] %*% (curvature[, -outer] / diag(curvature[, outer]))
}

# The parametric columns, then each term's B-splines but the first and its steps, centred on the
# rows used. The attribute "term" has each column's term; "" for the intercept.
spline_design <- function(setting, terms) {
  blocks <- Map(function(x, term, label) {
    splines <- spline_basis(x, term, setting$used)[, -1, drop = FALSE]
    basis <- cbind(splines, outer(x, term$steps, ">="))
    colnames(basis) <- paste0(label, ".", c(seq_len(ncol(splines)), sprintf("step%d", seq_along(term$steps))))
    sweep(basis, 2, colMeans(basis[setting$used, , drop = FALSE]))
  }, setting$variables, terms, names(setting$variables))
  labels <- c(setting$parametric_terms, rep(names(setting$variables), sapply(blocks, ncol)))
  structure(do.call(cbind, c(list(setting$parametric), unname(blocks))), term = labels)
}

# Under separation: the least deviance + 0.01 mean((eta - centre)^2), by scoring with step halving.
held_fit <- function(x, y, weights, offset, family) {
  if (is.null(offset)) offset <- 0 * y
  hold <- 0.01 / length(y)
  centre <- family$linkfun((sum(weights * y) + 0.5) / (sum(weights) + 1)) + offset - mean(offset)
  cost <- function(eta) sum(family$dev.resids(y, family$linkinv(eta), weights)) + hold * sum((eta - centre)^2)
  eta <- centre
  for (iteration in 1:500) {
    mu <- family$linkinv(eta)
    slope <- family$mu.eta(eta)
    information <- weights * slope^2 / family$variance(mu) + hold
    score <- weights * (y - mu) * slope / family$variance(mu) + hold * (centre - eta)
    step <- lm.wfit(x, eta - offset + score / information, information, tol = 1e-11)
    change <- step$fitted.values + offset - eta
    if (sum(information * change^2) < 1e-20 * cost(eta)) break
    while (!isTRUE(cost(eta + change) <= (1 + 1e-12) * cost(eta))) change <- change / 2
    eta <- eta + change
  }
  step
}

# `knots` has the inner knots of each s() term, as often as they repeat. Options in s() are unused.
# `steps` and `natural` also have an element for each term: see `spline_term`. `noise_weights`
# multiply the weights of the complete rows. With `held` the estimates are those of `held_fit`.
free_knot_glm <- function(formula, data, knots, family = gaussian(), weights = NULL, subset = NULL,
                          contrasts = NULL, held = FALSE, steps = list(NULL), natural = FALSE,
                          noise_weights = 1) {
  splines <- Map(spline_term, knots, steps, natural)
  rows <- eval(substitute(subset), data, parent.frame())
  environment(formula) <- list2env(list(s = function(x, ...) as.numeric(x)), parent = environment(formula))
  frame <- do.call(model.frame, list(formula, data, weights = weights, subset = rows,
                                     drop.unused.levels = TRUE))
  # R holds a Poisson mean above 2e-16, which understates the deviance of a count that is far off.
  if (held && family$family == "poisson") family$linkinv <- family$mu.eta <- function(eta) pmax(exp(eta), 1e-150)
  labels <- attr(terms(frame), "term.labels")
  columns <- model.matrix(terms(frame), frame, contrasts)
  is_spline <- attr(columns, "assign") %in% which(startsWith(labels, "s("))
  variables <- lapply(which(is_spline), function(k) unname(columns[, k]))
  names(variables) <- vapply(labels[startsWith(labels, "s(")], function(label) {
    paste0("s(", deparse1(str2lang(label)[[2]], backtick = TRUE), ")")
  }, "")
  y <- model.response(frame)
  if (is.character(y)) y <- factor(y)
  w <- noise_weights * if (is.null(weights)) rep(1, nrow(frame)) else model.weights(frame)
  shift <- model.offset(frame)
  setting <- list(
    parametric = columns[, !is_spline, drop = FALSE], variables = variables,
    parametric_terms = c("", labels)[attr(columns, "assign")[!is_spline] + 1],
    n_dropped = length(attr(frame, "na.action")), used = w * (if (NCOL(y) == 2) rowSums(y) else 1) > 0
  )
  x <- spline_design(setting, splines)
  # glm would tie its tolerance for aliased columns to its tolerance for convergence.
  kept <- with(qr((x * sqrt(w))[setting$used, ]), sort(pivot[seq_len(rank)]))
  x[, -kept] <- 0
  null <- glm(if (attr(terms(frame), "intercept")) y ~ 1 else y ~ 0, family,
    data = list(y = y), weights = w, offset = shift, epsilon = 1e-13
  )
  fit <- glm(y ~ 0 + x, family, weights = w, offset = shift, epsilon = 1e-13, maxit = if (held) 1 else 100)
  if (held) {
    used <- setting$used
    step <- held_fit(x[used, ], fit$y[used], fit$prior.weights[used], shift[used], family)
    fit[c("coefficients", "qr", "rank")] <- step[c("coefficients", "qr", "rank")]
    fit$linear.predictors <- drop(x[, kept] %*% coef(step)[kept]) + if (is.null(shift)) 0 else shift
    fit$fitted.values <- family$linkinv(fit$linear.predictors)
    fit$deviance <- sum(family$dev.resids(fit$y, fitted(fit), fit$prior.weights)[used])
  } else {
    # glm stops on the deviance, which settles before the coefficients do, and its standard errors use
    # the weights from before its last step. So it takes more steps.
    for (step in 1:20) {
      before <- fit$linear.predictors
      fit <- update(fit, etastart = before)
      if (max(abs(fit$linear.predictors - before)) <= 1e-12 * max(abs(before))) break
    }
  }
  fit[c("null.deviance", "df.null")] <- null[c("deviance", "df.residual")]
  names(fit$coefficients) <- colnames(x)
  fit$x <- x
  fit$setting <- setting
  fit$splines <- splines
  fit$noise_weights <- noise_weights
  fit
}

# The change in the spline (4 repeats) or in its slope (3) at a knot, as a row of contrasts.
break_contrast <- function(x, term, position, width) {
  if (position %in% term$steps) return(c(numeric(width - length(term$steps)), term$steps == position))
  repeats <- sum(term$inner == position)
  knots <- knot_vector(x, term)
  right <- splines::splineDesign(knots, position, derivs = 4 - repeats)
  mirrored <- splines::splineDesign(-rev(knots), -position, derivs = 4 - repeats)
  c((right - (-1)^repeats * rev(mirrored))[-1], 0 * term$steps)
}

# The 95% interval for the place of a jump. The jump is taken out, a fourfold knot becoming a kink,
# and a step is tried before each distinct x between the neighbouring jumps.
jump_interval <- function(fit, place, position, dispersion) {
  rows <- counted_rows(fit)
  terms <- fit$splines
  term <- terms[[place]]
  kept <- if (position %in% term$steps) term$inner != position else -match(position, term$inner)
  terms[[place]] <- spline_term(term$inner[kept], setdiff(term$steps, position), term$natural)
  columns <- spline_design(fit$setting, terms)[rows$used, ]
  columns <- columns[, with(qr(columns * sqrt(rows$weights)), pivot[seq_len(rank)])]
  working <- working_regression(columns, rows)
  root <- sqrt(working$weights)
  basis <- qr(columns * root, tol = 1e-11)
  residuals <- qr.resid(basis, working$residuals * root)

  x <- fit$setting$variables[[place]][rows$used]
  jumps <- c(-Inf, term$inner[ave(term$inner, term$inner, FUN = length) == 4], Inf)
  values <- sort(unique(x[x >= max(jumps[jumps < position]) & x < min(jumps[jumps > position])]))
  gains <- vapply(values[-1], function(value) {
    step <- qr.resid(basis, (x >= value) * root)
    score <- sum(step * residuals)
    if (sum(step^2) > 1e-9 * sum(working$weights[x >= value])) score * abs(score) / sum(step^2) else 0
  }, 0)
  found <- gains[sum(values < position)]
  near <- which(pmax(sign(found) * gains, 0) >= abs(found) + 2 * log(1 - sqrt(0.95)) * dispersion)
  values[c(min(near), max(near) + 1)]
}

# The working residuals and weights at the maximum likelihood, or at `held_fit` under separation.
working_regression <- function(x, rows) {
  family <- rows$family
  offset <- if (is.null(rows$offset)) 0 * rows$y else rows$offset
  fit <- suppressWarnings(glm.fit(x, rows$y, rows$weights, offset = offset, family = family,
                                  control = list(epsilon = 1e-13, maxit = 100)))
  mu <- fit$fitted.values
  edge <- switch(family$family, gaussian = 1, poisson = mu, binomial = pmin(mu, 1 - mu))
  if (fit$converged && min(edge) > 1e-9) fit else held_fit(x, rows$y, rows$weights, offset, family)
}

# A row for each distinct knot: its repeats, the size of a break with its standard error, the
# nearest observations, and the interval of a jump in a `searched` term. An observation on a knot is
# above it, unless `on_below` lists the knot among those of its term; at a jump it always is.
knot_rows <- function(fit, on_below, searched, overdispersion) {
  setting <- fit$setting
  rows <- lapply(seq_along(fit$splines), function(place) {
    term <- fit$splines[[place]]
    x <- setting$variables[[place]][setting$used]
    own <- which(column_terms(fit) == names(setting$variables)[place])
    lapply(unique(term$inner), function(position) {
      repeats <- sum(term$inner == position)
      size <- limits <- c(NA, NA)
      if (repeats >= 3) {
        contrast <- break_contrast(x, term, position, length(own))
        size <- c(contrast %*% coef(fit)[own], sqrt(contrast %*% vcov(fit)[own, own] %*% contrast))
      }
      if (repeats == 4 && place %in% searched) {
        limits <- jump_interval(fit, place, position, overdispersion * summary(fit)$dispersion)
      }
      is_below <- x < position | (x == position & position %in% on_below[[place]] & repeats < 4)
      c(repeats, size, max(x[is_below]), min(x[!is_below]), limits)
    })
  })
  table <- as.data.frame(matrix(as.numeric(unlist(rows)), ncol = 7, byrow = TRUE))
  setNames(table, c("multiplicity", "size", "std_error", "x_below", "x_above", "position_low", "position_high"))
}

column_terms <- function(fit) attr(fit$x, "term")

# The effect of each term, parametric ones first, and their standard errors.
term_numbers <- function(fit) {
  labels <- replace(column_terms(fit), is.na(coef(fit)), NA)
  each <- lapply(setdiff(column_terms(fit), ""), function(label) {
    own <- which(labels == label)
    x <- fit$x[, own, drop = FALSE]
    cbind(x %*% coef(fit)[own], sqrt(rowSums((x %*% vcov(fit)[own, own]) * x)))
  })
  list(terms = sapply(each, function(x) x[, 1]), terms_se = sapply(each, function(x) x[, 2]))
}

# `path` has the arguments of `amsc_path` in amsc.R, if the fit was chosen among several. `rows` are
# those at which the predictions are defined. `noise_df` counts the parameters of `noise_weights`.
free_knot_numbers <- function(fit, path = NULL, rows = TRUE, on_below = NULL, searched = NULL,
                              overdispersion = 1, noise_df = 0) {
  x <- fit$x[, !is.na(coef(fit)), drop = FALSE]
  used <- fit$setting$used
  family <- family(fit)
  y <- fit$y
  mu <- fitted(fit)
  w <- fit$prior.weights
  slope <- family$mu.eta(fit$linear.predictors)
  se <- sqrt(diag(vcov(fit)))
  se_fit <- sqrt(rowSums((x %*% vcov(fit, complete = FALSE)) * x))
  is_gaussian <- family$family == "gaussian"
  df <- if (is_gaussian) df.residual(fit) else Inf
  # logLik() of a gaussian glm is infinite if a weight is zero, and that of a held fit is stale.
  log_lik <- log_likelihood(counted_rows(fit), mu[used], if (is_gaussian) deviance(fit) / sum(used) else 1)
  counted <- fit$rank + is_gaussian + noise_df
  by_row <- c(term_numbers(fit), list(
    fitted = mu, linear_predictors = fit$linear.predictors, se_fit = se_fit, se_response = se_fit * abs(slope),
    residuals = ifelse(used, sign(y - mu) * sqrt(pmax(family$dev.resids(y, mu, w), 0)), 0),
    pearson_residuals = (y - mu) * sqrt(w / family$variance(mu)),
    working_residuals = (y - mu) / slope, response_residuals = y - mu
  ))
  knots <- knot_rows(fit, on_below, searched, overdispersion)
  numbers <- c(lapply(by_row, function(x) as.matrix(x)[rows, ]), list(
    names = names(coef(fit)), coef = coef(fit), se = se, vcov = vcov(fit),
    tidy.statistic = coef(fit) / se, tidy.p_value = 2 * pt(-abs(coef(fit) / se), df),
    confint = coef(fit) + outer(se, qt(c(0.025, 0.975), df)),
    hat = w * slope^2 / family$variance(mu) * colSums(backsolve(qr.R(fit$qr), t(x), fit$rank, transpose = TRUE)^2),
    y = y[used], prior_weights = w / fit$noise_weights, n = sum(used), n_dropped = fit$setting$n_dropped,
    rank = fit$rank, df = vapply(names(fit$setting$variables), function(label) sum(column_terms(fit) == label), 0),
    df_residual = df.residual(fit), df_null = fit$df.null,
    deviance = deviance(fit), null_deviance = fit$null.deviance, dispersion = summary(fit)$dispersion,
    log_lik = log_lik, df_log_lik = counted, aic = 2 * counted - 2 * log_lik,
    bic = log(sum(used)) * counted - 2 * log_lik, glance.n_knots = sum(knots$multiplicity),
    glance.n_jumps = sum(knots$multiplicity == 4), glance.n_kinks = sum(knots$multiplicity == 3)
  ), setNames(knots, paste0("knot_table.", names(knots))))
  if (is.null(path)) numbers else c(numbers, do.call(amsc_path, c(list(fit), path)))
}
