# Serves one R peer: Rscript peers.R TASK FILE. It runs the task once for each line of its input.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(survival))
data <- read.csv(arguments[2])
covariates <- setdiff(names(data), c("time", "event", "arm"))
model <- function(left, ...) reformulate(c(..., covariates), left)

# A history as (start, time] intervals, with inverse probability weights that are made beforehand.
intervals <- function(rows) {
  first <- !duplicated(rows$id)
  score <- predict(glm(arm ~ x, binomial, rows[first, ]), rows, type = "response")
  transform(rows, start = ifelse(first, 0, c(0, head(time, -1))), weight = ifelse(arm == 1, 1 / score, 1 / (1 - score)))
}

call <- switch(arguments[1],
  pseudo = function() pseudo(survfit(Surv(time, event) ~ 1, data), times = 60),
  pseudo_grid = function() pseudo(survfit(Surv(time, event) ~ 1, data), times = 1:220 / 2),
  jackknife = {
    suppressMessages(library(prodlim))
    function() jackknife(prodlim(Hist(time, event) ~ 1, data), times = 60)
  },
  cox = function() coxph(model("Surv(time, event)"), data),
  ate = {
    suppressMessages(library(riskRegression))
    data$arm <- factor(data$arm)
    function() {
      treatment <- glm(model("arm"), binomial, data)
      censoring <- do.call(coxph, list(model("Surv(time, event == 0)", "strata(arm)"), quote(data), x = TRUE))
      ate(c("time", "event"), treatment, censoring, data, times = 5, cause = 1, estimator = "IPTW", verbose = FALSE)
    }
  },
  robust = {
    suppressMessages(library(riskRegression))
    data$arm <- factor(data$arm)
    cox <- function(left) do.call(coxph, list(model(left, "strata(arm)"), quote(data), x = TRUE))
    function() {
      ate(cox("Surv(time, event)"), glm(model("arm"), binomial, data), cox("Surv(time, event == 0)"), data,
          times = 5, cause = 1, estimator = "AIPTW", verbose = FALSE)
    }
  },
  resmean = {
    suppressMessages(library(mets))
    data$arm <- factor(data$arm)
    function() resmeanATE(model("Event(time, event)", "arm"), data, time = 5, treat.model = model("arm"), model = "lin")
  },
  recurrent = {
    suppressMessages(library(mets))
    data <- intervals(data)
    function() {  # This takes a third of the time of recurrentMarginal with a formula.
      recurrentMarginalPhreg(phreg(Surv(start, time, event == 1) ~ strata(arm) + cluster(id), data),
                             phreg(Surv(start, time, event == 2) ~ strata(arm) + cluster(id), data))
    }
  },
  count = {
    data <- intervals(data)
    function() survfit(Surv(start, time, event == 1) ~ arm, data, id = id, weights = weight, robust = TRUE, timefix = FALSE)
  },
  states = {
    data <- intervals(data[data$event != 1 | !duplicated(data$id), ])
    function() survfit(Surv(start, time, factor(event)) ~ arm, data, id = id, weights = weight, timefix = FALSE)
  }
)

requests <- file("stdin", "r")
cat("ready\n")
while (length(readLines(requests, 1))) {
  capture.output(invisible(call()))
  cat("done\n")
}
