# Makes weighted.json, from R's survival package alone: Rscript weighted.R > weighted.json
# The data are simulated. Each estimator is a function of the case weights, and its error is from central differences.
suppressMessages(library(survival))
set.seed(2)
n <- 150
d <- data.frame(x1 = round(rnorm(n), 3), x2 = rbinom(n, 1, 0.5))
d$arm <- rbinom(n, 1, plogis(0.6 * d$x1 - 0.4 * d$x2))
failure <- rexp(n, 0.15 * exp(0.4 * d$x1 - 0.2 * d$arm))
leaving <- pmin(rexp(n, 0.08 * exp(0.3 * d$x1)), 10)
d$time <- ceiling(4 * pmin(failure, leaving)) / 4
d$event <- (failure <= leaving) * sample(1:2, n, TRUE, c(0.7, 0.3))

weights_for <- function(c, ipw = FALSE) {
  e <- fitted(glm(arm ~ x1 + x2, quasibinomial, d, weights = c, control = list(epsilon = 1e-14)))
  c * ifelse(d$arm == 1, 1 - e, e) / if (ipw) e * (1 - e) else 1
}
by_arm <- function(f) sapply(0:1, function(j) f(d$arm == j))
estimators <- list(
  survival = function(c) {
    w <- weights_for(c)
    by_arm(function(r) summary(survfit(Surv(time, event > 0) ~ 1, d[r, ], weights = w[r]), times = 5)$surv)
  },
  rmst = function(c) {
    w <- weights_for(c, ipw = TRUE)
    by_arm(function(r) summary(survfit(Surv(time, event > 0) ~ 1, d[r, ], weights = w[r]), rmean = 5)$table[["rmean"]])
  },
  cif = function(c) {
    w <- weights_for(c)
    by_arm(function(r) summary(survfit(Surv(time, factor(event, 0:2)) ~ 1, d[r, ], weights = w[r], se.fit = FALSE), times = 5)$pstate[2])
  },
  standardized = function(c) {
    fit <- coxph(Surv(time, event > 0) ~ arm + x1 + x2, d, weights = c, model = TRUE, control = coxph.control(eps = 1e-11, toler.chol = 1e-12))
    sapply(0:1, function(j) weighted.mean(summary(survfit(fit, transform(d, arm = j), se.fit = FALSE), times = 5)$surv, c))
  }
)
answers <- lapply(estimators, function(f) {
  d_i <- sapply(seq_len(n), function(i) (f(replace(rep(1, n), i, 1.0001)) - f(replace(rep(1, n), i, 0.9999))) / 0.0002)
  list(estimate = f(rep(1, n)), se = sqrt(rowSums(d_i^2)))
})
km <- function(r) summary(survfit(Surv(time, event > 0) ~ 1, d[r, ]), times = 5)$surv
pseudo <- n * km(seq_len(n)) - (n - 1) * sapply(seq_len(n), function(i) km(-i))
w <- weights_for(rep(1, n))
answers$pseudo <- list(estimate = by_arm(function(r) weighted.mean(pseudo[r], w[r])))
cat(jsonlite::toJSON(list(data = d, answers = answers), dataframe = "columns", digits = 12), "\n")
