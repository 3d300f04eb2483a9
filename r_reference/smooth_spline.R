# The numbers of a smoothing spline.
#
#   source("smooth_spline.R")
#   spline_numbers(smooth.spline(cars$speed, cars$dist), at = c(0, 10, 30))

spline_numbers <- function(fit, at) {
  list(
    df = fit$df,
    lam = fit$lambda,
    cv_crit = fit$cv.crit,
    pen_crit = fit$pen.crit,
    x = fit$x,
    w = fit$w,
    knots = fit$fit$knot,
    y = fit$y,
    lev = fit$lev,
    predicted = predict(fit, at)$y,
    slope = predict(fit, at, deriv = 1)$y,
    curvature = predict(fit, at, deriv = 2)$y
  )
}

# A searched fit is compared in two steps: the choice that R's search makes, and the curve that R
# fits at the other side's lambda.
searched_spline_numbers <- function(searched, refitted, at) {
  c(
    list(
      searched_df = searched$df,
      searched_score = searched$cv.crit,
      excess_over_searched_score = max(0, refitted$crit / searched$crit - 1)
    ),
    spline_numbers(refitted, at)
  )
}
