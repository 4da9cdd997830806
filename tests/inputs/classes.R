# Makes classes.RData: Rscript classes.R
cohort <- data.frame(
  arm = factor(c("placebo", "m\u00e9dicament", NA), c("placebo", "m\u00e9dicament")),
  seen = as.Date(c("2020-02-29", "1950-01-01", NA)),
  at = as.POSIXct(c("2020-01-01 12:00", "2020-01-02 00:00", NA), tz = "UTC"),
  span = as.difftime(c(2, 3, NA), units = "weeks"),
  dead = c(TRUE, FALSE, NA),
  count = c(1L, 2L, NA),
  note = c("a", "b", NA)
)
cohort$sex <- structure(c(2, 1, 9), labels = c(M = 1, F = 2), na_values = 9, label = "Sex at birth", class = "haven_labelled")
model <- lm(count ~ 1, cohort)
save(cohort, model, file = "classes.RData")
