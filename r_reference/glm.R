# The numbers of a generalised linear model, of its analysis of deviance and of its influence.
#
#   source("glm.R")
#   glm_numbers(glm(am ~ wt, binomial, mtcars))

# R gives a Gaussian fit with rows of weight zero an infinite AIC; this leaves those rows out.
glm_log_lik <- function(fit) {
  used <- fit$prior.weights > 0
  if (fit$family$family != "gaussian" || all(used)) return(logLik(fit))
  aic <- fit$family$aic(fit$y[used], 1, fitted(fit)[used], fit$prior.weights[used], deviance(fit))
  structure(1 - aic / 2, df = fit$rank + 1)
}

glm_numbers <- function(fit) {
  s <- summary(fit)
  estimated <- !is.na(coef(fit))
  column <- function(k) replace(rep(NA_real_, length(estimated)), estimated, s$coefficients[, k])
  log_lik <- glm_log_lik(fit)
  list(
    names = as.character(names(coef(fit))),
    coef = coef(fit),
    se = column(2),
    p_value = column(4),
    vcov = vcov(fit),
    fitted = fitted(fit),
    deviance_residuals = residuals(fit),
    pearson_residuals = residuals(fit, "pearson"),
    working_residuals = residuals(fit, "working"),
    response_residuals = residuals(fit, "response"),
    deviance = deviance(fit),
    null_deviance = fit$null.deviance,
    df_residual = df.residual(fit),
    df_null = fit$df.null,
    dispersion = s$dispersion,
    aic = 2 * attr(log_lik, "df") - 2 * log_lik[1],
    bic = log(nobs(fit)) * attr(log_lik, "df") - 2 * log_lik[1]
  )
}

# For a glm or a gam.
scale_predictions <- function(fit, newdata, ...) {
  answers <- list()
  for (type in c("link", "response", "terms")) {
    predicted <- predict(fit, newdata, type = type, se.fit = TRUE, ...)
    answers[[type]] <- predicted$fit
    answers[[paste0(type, "_se")]] <- predicted$se.fit
  }
  answers
}

deviance_table_numbers <- function(table) {
  list(
    terms = rownames(table),
    df = table[["Df"]],
    deviance = table[["Deviance"]],
    res_df = table[["Resid. Df"]],
    res_deviance = table[["Resid. Dev"]],
    statistic = table[["F"]],
    p_value = table[[ncol(table)]]
  )
}

glm_influence_numbers <- function(measures, fit) {
  list(
    hat = hatvalues(fit),
    rstandard = rstandard(fit),
    rstudent = rstudent(fit),
    cooks_distance = cooks.distance(fit),
    dffits = measures$infmat[, "dffit"],
    covratio = measures$infmat[, "cov.r"],
    likelihood_distance = fit$rank * cooks.distance(fit),
    dfbetas = dfbetas(fit),
    is_inf = measures$is.inf & !is.na(measures$is.inf)
  )
}

# The quasi family with variance mu^power, for a power that quasi() has no name for.
power_variance <- function(power, link) {
  integral <- function(y, mu) y * mu^(1 - power) / (1 - power) - mu^(2 - power) / (2 - power)
  family <- do.call(quasi, list(link = link, variance = list(
    name = paste0("mu^", power),
    varfun = function(mu) mu^power,
    validmu = function(mu) all(mu > 0),
    dev.resids = function(y, mu, wt) {
      2 * wt * (y^(2 - power) / ((1 - power) * (2 - power)) - integral(y, mu))
    },
    initialize = expression(n <- rep(1, nobs), mustart <- y + 0.1 * (y == 0))
  )))
  # mgcv needs the derivatives of the variance too.
  family$dvar <- function(mu) power * mu^(power - 1)
  family$d2var <- function(mu) power * (power - 1) * mu^(power - 2)
  family$d3var <- function(mu) power * (power - 1) * (power - 2) * mu^(power - 3)
  family
}
