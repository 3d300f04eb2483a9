# The numbers of the classical tests, and the methods that R itself lacks.
#
#   source("classical.R")
#   test_numbers(t.test(extra ~ group, sleep))
#   fieller(c(47, 59, 55, 53, 58), c(48, 54, 51, 42, 46, 49))

test_numbers <- function(test) {
  list(
    method = trimws(test$method), statistic = test$statistic, df = test$parameter,
    p_value = test$p.value, estimate = test$estimate, conf_int = test$conf.int,
    conf_level = attr(test$conf.int, "conf.level"), stderr = test$stderr
  )
}

welch_numbers <- function(test, x, y, share) {
  variances <- c(var(x) / length(x), var(y) / length(y))
  critical <- qt(share, c(length(x), length(y)) - 1, lower.tail = FALSE)
  c(test_numbers(test), cochran_critical = weighted.mean(critical, variances))
}

# wilcox.test(), with the p-value exact given the ties. R 4.2 would approximate it.
wilcox_exact <- function(x, y = NULL, alternative = "two.sided", mu = 0, paired = FALSE,
                         digits.rank = Inf, ...) {
  test <- suppressWarnings(wilcox.test(x, y, alternative = alternative, mu = mu, paired = paired,
                                       digits.rank = digits.rank, exact = FALSE, ...))
  doubled_ranks <- function(v) 2 * rank(if (is.finite(digits.rank)) signif(v, digits.rank) else v)
  later <- function(v, by) c(numeric(by), head(v, -by))
  if (is.null(y) || paired) {
    d <- (if (paired) x - y else x) - mu
    scores <- doubled_ranks(abs(d[d != 0]))
    ways <- Reduce(function(w, s) (w + later(w, s)) / 2, scores, c(1, numeric(sum(scores))))
    seen <- 2 * test$statistic
  } else {
    scores <- doubled_ranks(c(x - mu, y))
    by_size <- c(list(c(1, numeric(sum(scores)))), rep(list(numeric(sum(scores) + 1)), length(x)))
    for (s in scores) {
      for (k in rev(seq_along(x))) by_size[[k + 1]] <- by_size[[k + 1]] + later(by_size[[k]], s)
    }
    ways <- by_size[[length(x) + 1]]
    seen <- sum(scores[seq_along(x)])
  }
  totals <- seq_along(ways) - 1
  tails <- c(less = sum(ways[totals <= seen]), greater = sum(ways[totals >= seen])) / sum(ways)
  test$p.value <- min(1, c(tails, two.sided = 2 * min(tails))[[alternative]])
  test$method <- sub("test.*", "exact test", test$method)
  test
}

# Sakuma's intervals for a median and for a difference of medians.
median_interval <- function(x, y = NULL, paired = FALSE, exact = FALSE, conf.level = 0.95) {
  at <- function(v, r) {
    mean(c(-Inf, sort(v), Inf)[pmin(pmax(c(floor(r), ceiling(r)), 0), length(v) + 1) + 1])
  }
  half <- function(r) floor(2 * r) / 2
  z <- qnorm((1 + conf.level) / 2)
  if (is.null(y) || paired) {
    if (paired) x <- x - y
    n <- length(x)
    r <- half((n + 1 - z * sqrt(n)) / 2)
    if (exact) r <- sum(pbinom(0:n, n, 0.5) <= (1 - conf.level) / 2)
    return(list(estimate = median(x), conf_int = c(at(x, r), at(x, n + 1 - r))))
  }
  w <- z / 2 * sqrt(1 / (1 / length(x) + 1 / length(y)))
  off <- function(v, by) at(v, half((length(v) + 1) / 2 + by))
  limits <- c(off(x, -w) - off(y, w), off(x, w) - off(y, -w))
  list(estimate = median(x) - median(y), conf_int = limits)
}

# Fieller's set for mean(x) / mean(y), as the ends of its pieces from left to right.
fieller <- function(x, y, paired = FALSE, var.equal = TRUE, conf.level = 0.95) {
  ratio <- mean(x) / mean(y)
  sizes <- c(length(x), length(y))
  if (paired) {
    v <- cov(cbind(x, y)) / length(x)
    df <- length(x) - 1
  } else if (var.equal) {
    df <- sum(sizes) - 2
    v <- diag((sum((x - mean(x))^2) + sum((y - mean(y))^2)) / df / sizes)
  } else {
    df <- unname(t.test(mean(y) * x, mean(x) * y)$parameter)
    v <- diag(c(var(x), var(y)) / sizes)
  }
  t2 <- qt((1 + conf.level) / 2, df)^2
  g <- t2 * v[2, 2] / mean(y)^2
  # The set is where (1, -r) form (1, -r)' is not positive.
  form <- tcrossprod(c(mean(x), mean(y))) - t2 * v
  ends <- c(-Inf, Inf)
  if (g < 1 || det(form) < 0) {
    roots <- sort((form[1, 2] + c(-1, 1) * sqrt(max(0, -det(form)))) / form[2, 2])
    ends <- if (g < 1) roots else c(-Inf, roots, Inf)
  }
  list(estimate = if (is.finite(ratio)) ratio else NA, conf_set = ends, g = g, df = df)
}

# power.t.test() for two groups of unequal size. The unknown is searched for within `range`.
power_unequal <- function(n = NULL, delta = NULL, sd = NULL, sig.level = NULL, power = NULL,
                          n2 = NULL, ratio = NULL, alternative = "two.sided", strict = FALSE,
                          range = NULL) {
  known <- list(n = n, delta = delta, sd = sd, sig.level = sig.level, power = power)
  unknown <- names(Filter(is.null, known))
  power_of <- function(v) {
    sizes <- c(v$n, if (is.null(n2)) ratio * v$n else n2)
    df <- sum(sizes) - 2
    shift <- v$delta / v$sd / sqrt(sum(1 / sizes))
    critical <- qt(v$sig.level / (1 + (alternative == "two.sided")), df, lower.tail = FALSE)
    pt(critical, df, shift, lower.tail = FALSE) + strict * pt(-critical, df, shift)
  }
  gap <- function(value) power_of(replace(known, unknown, value)) - power
  if (unknown == "power") return(replace(known, unknown, power_of(known)))
  replace(known, unknown, uniroot(gap, range, extendInt = "yes", tol = 1e-13 * range[1])$root)
}

# Beyond a shift of 37.62, or 400,000 degrees of freedom, pt() is a normal approximation.
integrated_power <- function(df, shift, tail, strict) {
  critical <- qt(tail, df, lower.tail = FALSE)
  given <- function(z) {
    s <- sqrt(ifelse(z < 0, qchisq(pnorm(z), df), qchisq(pnorm(-z), df, lower.tail = FALSE)) / df)
    dnorm(z) * (pnorm(shift - critical * s) + strict * pnorm(-shift - critical * s))
  }
  list(power = integrate(given, -8, 8, rel.tol = 1e-11, subdivisions = 1000)$value)
}

power_numbers <- function(power) {
  c(unclass(power)[c("n", "delta", "sd", "power")], sig_level = power$sig.level)
}

# The upper tail of the studentized range by adaptive quadrature, finer than ptukey().
range_tail <- function(q, groups, df) {
  beyond <- Vectorize(function(width) {
    others <- groups - 1
    within <- function(z) dnorm(z) * (pnorm(z)^others - (pnorm(z) - pnorm(z - width))^others)
    groups * integrate(within, -9, 9, rel.tol = 1e-12, abs.tol = 1e-15, stop.on.error = FALSE)$value
  })
  over_s <- function(s) beyond(q * s) * dchisq(df * s^2, df) * 2 * df * s
  ends <- pmin(sqrt(c(qchisq(1e-16, df), qchisq(1e-16, df, lower.tail = FALSE)) / df), 20 / q)
  integrate(over_s, ends[1], ends[2], rel.tol = 1e-11, abs.tol = 1e-15, stop.on.error = FALSE)$value
}

# `groups` has the number of levels of each row's term; the rows `fine` are integrated too.
tukey_numbers <- function(comparisons, groups, df, fine) {
  table <- do.call(rbind, comparisons)
  level <- attr(comparisons, "conf.level")
  unit <- (table[, "upr"] - table[, "diff"]) / qtukey(level, groups, df)
  statistic <- abs(table[, "diff"]) / unit
  critical <- function(k) {
    uniroot(function(q) range_tail(q, k, df) - (1 - level), qtukey(level, k, df) * c(0.999, 1.001),
            extendInt = "yes", tol = 1e-10)$root
  }
  list(
    contrasts = rownames(table), estimate = table[, "diff"], statistic = statistic,
    margin = table[, "upr"] - table[, "diff"], p_value = table[, "p adj"],
    integrated_p_value = mapply(range_tail, statistic[fine], groups[fine], df),
    integrated_margin = unit[fine[1]] * critical(groups[fine[1]])
  )
}
