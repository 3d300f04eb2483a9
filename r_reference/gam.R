# The numbers of an additive model by mgcv, at given smoothing parameters and at mgcv's own.
#
#   library(mgcv); source("gam.R")
#   fit <- gam(Ozone ~ s(Wind) + s(Temp), data = airquality, method = "REML")
#   gam_numbers(fit, sp = c(0.05, 0.02))

# The call that made `fit`, with the smoothing parameters `sp` and a tight tolerance.
# mgcv's code for Gaussian GCV loses part of one penalty to rounding beside another that is huge.
# Its general code does not, and the quasi family of constant variance is the way there.
at_sp <- function(fit, sp, where, general = FALSE) {
  call <- fit$call
  if (length(sp)) call$sp <- sp
  call$control <- list(epsilon = 1e-12)
  if (general && is_gaussian_gcv(fit)) call$family <- quasi()
  eval(call, where)
}

is_gaussian_gcv <- function(fit) {
  fit$family$family == "gaussian" && fit$family$link == "identity" && !grepl("ML", fit$method)
}

all_sp <- function(fit) if (is.null(fit$full.sp)) fit$sp else fit$full.sp

# On evenly spaced values, rounding decides between two thin plate bases of the same space, and
# with that the scale of sp. This takes `sp` from penalties of the scales `unit` to those of `fit`.
rescaled_sp <- function(fit, sp, unit) {
  own <- unlist(lapply(fit$smooth, function(smooth) if (length(smooth$S)) smooth$S.scale))
  ifelse(is.na(unit), sp, sp * own / unit)
}

smooth_column <- function(fit, k) if (length(fit$smooth)) summary(fit)$s.table[, k] else numeric()

# mgcv finds these p-values to an absolute error of 2e-5, so the smallest are not compared.
smooth_p_values <- function(fit) pmax(smooth_column(fit, 4), 1e-4)

# mgcv's choice of smoothness; or, if that differs from `ours` and mgcv scores it worse, ours.
better_choice <- function(fit, ours, where) {
  p <- smooth_p_values(fit)
  differs <- any(abs(smooth_column(fit, 1) - smooth_column(ours, 1)) > 0.01) ||
    any(abs(p - smooth_p_values(ours)) > 0.01 * p) ||
    abs(fit$gcv.ubre - ours$gcv.ubre) > 1e-5 * score_size(fit)
  if (!differs) return(list(fit = fit))
  theirs <- at_sp(fit, all_sp(fit), where, general = TRUE)
  if (ours$gcv.ubre > theirs$gcv.ubre + 1e-7 * score_size(fit)) return(list(fit = fit))
  shown <- function(x) paste(signif(x, 4), collapse = ", ")
  list(fit = ours, note = sprintf(paste(
    "mgcv stopped elsewhere, at EDFs %s. By its own evaluation the score is %.9g there and %.9g",
    "at our smoothing parameters, so the rows 'chosen' are of its fit at ours."
  ), shown(smooth_column(fit, 1)), theirs$gcv.ubre, ours$gcv.ubre))
}

# UBRE, REML and ML can be near zero by accident.
score_size <- function(fit) max(abs(fit$gcv.ubre), fit$method != "GCV")

gam_numbers <- function(fit, sp = numeric(), strict = FALSE, where = parent.frame()) {
  fixed <- at_sp(fit, sp, where, general = TRUE)
  s <- summary(fixed)
  chosen <- if (strict) list(fit = fit) else better_choice(fit, fixed, where)
  with_se <- predict(fixed, se.fit = TRUE)
  gaussian_log_lik <- function() {
    1 - fit$family$aic(fixed$y, 1, fitted(fixed), fixed$prior.weights, deviance(fixed)) / 2
  }
  list(
    names = names(coef(fixed)),
    coef = coef(fixed),
    coef_size = abs(coef(fixed)),
    se = s$se,
    parametric_coef = as.numeric(s$p.coeff),
    parametric_se = s$se[seq_len(fixed$nsdf)],
    parametric_p_value = as.numeric(s$p.pv),
    fitted = fitted(fixed),
    se_fit = with_se$se.fit,
    residuals = residuals(fixed),
    edf = smooth_column(fixed, 1),
    edf_total = sum(fixed$edf),
    ref_df = smooth_column(fixed, 2),
    statistic = smooth_column(fixed, 3),
    p_value = smooth_p_values(fixed),
    score = fixed$gcv.ubre,
    scale = fixed$sig2,
    deviance = deviance(fixed),
    deviance_explained = 1 - deviance(fixed) / fit$null.deviance,
    adj_r_squared = s$r.sq,
    log_lik = if (is_gaussian_gcv(fit)) gaussian_log_lik() else logLik(fixed)[1],
    chosen_edf = smooth_column(chosen$fit, 1),
    chosen_score = chosen$fit$gcv.ubre,
    chosen_p_value = smooth_p_values(chosen$fit),
    stopped_elsewhere = !is.null(chosen$note),
    notes = chosen$note
  )
}

gam_fitted_numbers <- function(fit, sp = numeric(), where = parent.frame()) {
  list(fitted = fitted(at_sp(fit, sp, where)))
}

# What depends on the curvature of the score at mgcv's own choice.
gam_uncertainty_numbers <- function(fit) {
  list(
    aic = AIC(fit),
    bic = BIC(fit),
    sp = fit$sp,
    se_unconditional = sqrt(diag(vcov(fit, unconditional = TRUE))),
    se_frequentist = sqrt(diag(vcov(fit, freq = TRUE)))
  )
}

wald_table_numbers <- function(table) {
  list(
    terms = c(rownames(table$pTerms.table), rownames(table$s.table)),
    df = c(table$pTerms.df, table$edf),
    statistic = c(table$pTerms.table[, 2], table$s.table[, 3]),
    p_value = pmax(c(table$pTerms.pv, table$s.pv), 1e-4)
  )
}

# The smooths only: for the parametric part mgcv 1.8 looks at the first column alone.
concurvity_numbers <- function(measures, fit, wanted = c("worst", "observed", "estimate")) {
  own <- if (fit$nsdf) -1 else TRUE
  if (!is.list(measures)) return(list(concurvity = measures[wanted, own]))
  list(concurvity = do.call(rbind, lapply(measures[wanted], `[`, own, own, drop = FALSE)))
}

k_check_numbers <- function(table) {
  list(k_prime = table[, 1], edf = table[, 2], k_index = table[, 3], p_value = table[, 4])
}
