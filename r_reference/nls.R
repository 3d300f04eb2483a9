# The numbers of a nonlinear fit, and the methods that R itself lacks.
#
#   source("nls.R")
#   fit <- nls(dist ~ a * speed^b, cars, list(a = 1, b = 1))
#   nls_numbers(fit)
#   profile_limits(fit, cars)

tight <- list(maxiter = 500, tol = 1e-8, minFactor = 1e-9, nDcentral = TRUE, warnOnly = TRUE)

# nls() with the weights 1 / fitted^power of its own result.
nls_reweighted <- function(formula, data, start, power, ...) {
  data <- na.omit(data)
  for (round in 1:200) {
    data$.weights <- eval(formula[[3]], c(as.list(start), data))^-power
    fit <- nls(formula, data, start, weights = .weights, ...)
    if (all(abs(coef(fit) - unlist(start)) <= 1e-9 * abs(coef(fit)))) break
    start <- as.list((coef(fit) + unlist(start)) / 2)
  }
  fit
}

# The weighted Jacobian, and the relative offset of the parameters that no bound holds.
jacobian_of <- function(fit) matrix(fit$m$gradient(), ncol = length(coef(fit)))

offset_of <- function(fit, free) {
  if (!any(free)) return(0)
  effects <- qr.qty(qr(jacobian_of(fit)[, free, drop = FALSE], tol = 1e-12), fit$m$resid())
  sqrt(sum(effects[seq_len(sum(free))]^2) / sum(effects[-seq_len(sum(free))]^2))
}

nls_numbers <- function(fit, free = TRUE) {
  s <- summary(fit, correlation = TRUE)
  unweighted <- jacobian_of(fit) / if (is.null(weights(fit))) 1 else sqrt(weights(fit))
  list(
    names = names(coef(fit)), coef = coef(fit), se = s$coefficients[, 2],
    correlation = s$correlation, fitted = rep_len(fitted(fit), length(fit$m$resid())),
    sigma = s$sigma, deviance = deviance(fit), df_residual = df.residual(fit),
    log_lik = c(logLik(fit)), offset = offset_of(fit, rep_len(free, length(coef(fit)))),
    se_fit = s$sigma * sqrt(colSums(backsolve(fit$m$Rmat(), t(unweighted), transpose = TRUE)^2))
  )
}

compartment_numbers <- function(fit) {
  amplitude <- coef(fit)[c(TRUE, FALSE)]
  rate <- coef(fit)[c(FALSE, TRUE)]
  rate[rate <= 0] <- NA
  gradient <- c(rbind(1 / rate, -amplitude / rate^2))
  c(nls_numbers(fit), list(
    half_lives = log(2) / rate,
    half_lives_se = log(2) / rate^2 * sqrt(diag(vcov(fit)))[c(FALSE, TRUE)],
    auc = sum(amplitude / rate), auc_se = sqrt(drop(gradient %*% vcov(fit) %*% gradient))
  ))
}

# The limits that confint() interpolates, by a root search near them with a refit at each trial.
profile_limits <- function(fit, data, level = 0.95) {
  data$.weights <- if (is.null(weights(fit))) 1 else weights(fit)
  rough <- matrix(confint(fit, level = level), ncol = 2)
  target <- deviance(fit) * (1 + qf(level, 1, df.residual(fit)) / df.residual(fit))
  excess <- function(value, k) {
    held <- do.call(substitute, list(formula(fit), setNames(list(value), names(coef(fit))[k])))
    others <- (coef(fit) + vcov(fit)[, k] / vcov(fit)[k, k] * (value - coef(fit)[k]) / 4)[-k]
    deviance(nls(as.formula(held), data, as.list(others), tight, weights = .weights)) - target
  }
  exact <- function(near, k) {
    reach <- 0.02 * abs(near - coef(fit)[k])
    uniroot(excess, near + c(-reach, reach), k = k, tol = 1e-9 * reach, extendInt = "yes")$root
  }
  list(interpolated = rough, profile = matrix(mapply(exact, rough, row(rough)), ncol = 2))
}

# anova() of nonlinear fits. With `refit`, each is first refitted with the largest one's weights.
nested_numbers <- function(fits, refit = FALSE, data = NULL) {
  if (refit) {
    data <- na.omit(data)
    data$.weights <- weights(fits[[which.min(sapply(fits, df.residual))]])
    fits <- lapply(fits, function(fit) {
      nls(formula(fit), data, as.list(coef(fit)), tight, weights = .weights)
    })
  }
  if (length(fits) == 1) return(list(res_df = df.residual(fits[[1]]), rss = deviance(fits[[1]])))
  table <- do.call(anova, fits)
  list(res_df = table[[1]], rss = table[[2]], statistic = table[[5]], p_value = table[[6]])
}

# The t test of a parameter of `first` less one of `second`; by default, of the same fit.
parameter_test <- function(first, second = NULL, names, mu = 0, alternative = "two.sided",
                           conf.level = 0.95) {
  share <- (1 - conf.level) / (1 + (alternative == "two.sided"))
  if (is.null(second)) {
    estimate <- coef(first)[names]
    se <- sqrt(drop(c(1, -1) %*% vcov(first)[names, names] %*% c(1, -1)))
    df <- df.residual(first)
    cochran <- NULL
  } else {
    estimate <- c(coef(first)[names[1]], coef(second)[names[2]])
    v <- c(vcov(first)[names[1], names[1]], vcov(second)[names[2], names[2]])
    dfs <- c(df.residual(first), df.residual(second))
    se <- sqrt(sum(v))
    df <- sum(v)^2 / sum(v^2 / dfs)
    cochran <- weighted.mean(qt(1 - share, dfs), v)
  }
  t <- (estimate[[1]] - estimate[[2]] - mu) / se
  limits <- estimate[[1]] - estimate[[2]] + c(-1, 1) * qt(1 - share, df) * se
  list(
    estimate = estimate, stderr = se, statistic = t, df = df, cochran_critical = cochran,
    p_value = switch(alternative, less = pt(t, df), greater = pt(-t, df), 2 * pt(-abs(t), df)),
    conf_int = ifelse(alternative == c("less", "greater"), c(-Inf, Inf), limits)
  )
}
