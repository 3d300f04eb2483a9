# Writes the example data of pyrdiag as CSV files.
# Run from the repository's root:  Rscript r_reference/export_datasets.R

example_data <- function() {
  list(
    airquality = datasets::airquality,
    cars = datasets::cars,
    mtcars = datasets::mtcars,
    trees = datasets::trees,
    rock = datasets::rock,
    longley = datasets::longley,
    nile = data.frame(year = c(time(datasets::Nile)), flow = c(datasets::Nile)),
    ethanol = lattice::ethanol,
    whiteside = MASS::whiteside,
    epil = MASS::epil[c("subject", "trt", "age", "base", "period", "y")],
    kyphosis = rpart::kyphosis,
    # McCullagh and Nelder (1989): clotting time of plasma, for two lots of clotting agent.
    clotting = data.frame(
      concentration = rep(c(5, 10, 15, 20, 30, 40, 60, 80, 100), times = 2),
      lot = rep(c("lot1", "lot2"), each = 9),
      time = c(118, 58, 42, 35, 27, 25, 21, 19, 18, 69, 35, 26, 21, 18, 16, 13, 12, 12)
    ),
    # Sakuma, examples 18 and 19.
    hippuran = data.frame(
      time = seq(5, 60, by = 5),
      cpm = c(1000, 626, 440, 315, 235, 173, 148, 124, 103, 93, 83, 73)
    ),
    hippuran_plasma = data.frame(
      time = c(5, 10, 20, 30, 40, 45, 50, 60),
      cpm = c(1867, 1380, 907, 577, 378, 334, 289, 234)
    )
  )
}

if (sys.nframe() == 0) {
  sets <- example_data()
  for (name in names(sets)) {
    path <- file.path("pyrdiag", "data", "examples", paste0(name, ".csv"))
    write.csv(sets[[name]], path, row.names = name %in% c("mtcars", "longley"))
  }
}
