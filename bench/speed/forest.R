# Fits grf's causal survival forest to one file, and prints its seconds and its predictions for another.
arguments <- commandArgs(TRUE)
train <- read.csv(arguments[1])
columns <- c("x", "z", "flag")
seconds <- system.time({
  forest <- grf::causal_survival_forest(
    train[columns], train$time, train$arm, train$event,
    target = "survival.probability", horizon = as.numeric(arguments[3]), num.threads = as.integer(arguments[4]), seed = 1
  )
  predicted <- predict(forest, read.csv(arguments[2])[columns])$predictions
})[["elapsed"]]
cat(seconds, predicted)
