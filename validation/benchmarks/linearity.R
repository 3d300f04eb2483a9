# The calibrated F test of linearity, vectorised in base R: the peer of the linearity benchmark.
#
# The cubic smoothing spline is diagonalised once. Normal errors are independent in its
# coordinates too, so the resamples are drawn there, and one matrix product gives the GCV of
# every resample on a grid of lambda. By default the grid has pyrdiag's step.
vectorised_test <- function(x, y, resamples = 9999, step = 0.4) {
  m <- length(x) - 2
  line <- qr(cbind(1, x))
  kernel <- qr.qty(line, t(qr.qty(line, abs(outer(x, x, "-"))^3)))[-(1:2), -(1:2)]
  spectrum <- eigen(kernel, symmetric = TRUE)
  d <- pmax(spectrum$values, 0)
  observed <- crossprod(qr.qty(line, y)[-(1:2)], spectrum$vectors)
  squares <- rbind(observed, matrix(rnorm(resamples * m), resamples))^2
  lambda <- exp(seq(log(sum(d) / 0.01), log(d[m %/% 2]), by = -step))
  left <- outer(d, lambda, function(d, lambda) lambda / (d + lambda))
  df2 <- colSums(left)
  gcv <- squares %*% sweep(left^2, 2, df2^2, "/")
  best <- max.col(-gcv, ties.method = "first")
  df2 <- df2[best]
  rss <- gcv[cbind(seq_along(best), best)] * df2^2
  f <- (rowSums(squares) - rss) / (m - df2) / (rss / df2)
  # At the smooth end the spline is the line, and is no evidence against it.
  p <- ifelse(best == 1, 1, pf(f, m - df2, df2, lower.tail = FALSE))
  c(f_value = f[1], p_value = mean(p <= p[1]))
}
