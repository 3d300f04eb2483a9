# Generalised variance inflation factors, from Fox and Monette's definition.
#
#   source("vif.R")
#   generalised_vif(lm(mpg ~ wt + hp + factor(cyl), mtcars))

generalised_vif <- function(fit) {
  x <- model.matrix(fit)
  term <- attr(x, "assign")
  w <- if (is.null(fit$weights)) rep(1, nrow(x)) else fit$weights
  aliased <- is.na(coef(fit))
  rank_of <- function(columns) qr(sqrt(w) * x[, columns, drop = FALSE], tol = fit$qr$tol)$rank
  centred <- if (any(term == 0)) sweep(x, 2, colSums(w * x) / sum(w)) else x
  # The logarithm of the determinant of these columns' cross-products.
  log_det <- function(columns) {
    columns <- columns & !aliased & term > 0
    if (!any(columns)) return(0)
    2 * sum(log(abs(diag(qr.R(qr(sqrt(w) * centred[, columns, drop = FALSE], tol = 0))))))
  }
  labels <- attr(terms(fit), "term.labels")
  df <- tabulate(term, length(labels))
  vif <- vapply(seq_along(labels), function(j) {
    if (any(aliased) && fit$rank - rank_of(term != j) < df[j]) return(Inf)
    exp(log_det(term == j) + log_det(term != j) - log_det(TRUE))
  }, numeric(1))
  data.frame(vif, df, adjusted = vif^(1 / (2 * df)), row.names = labels)
}

vif_numbers <- function(table) c(list(terms = rownames(table)), table)
