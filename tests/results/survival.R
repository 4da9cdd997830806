# Makes survival.json, from R's survival and cmprsk packages alone: Rscript survival.R > survival.json
suppressMessages(library(survival))
set.seed(1)
case <- function(tied) {
  n <- 120
  arm <- rep(0:2, length.out = n)
  failure <- rexp(n, 0.15 * exp(0.3 * arm))
  time <- pmin(failure, runif(n, 2, 16))
  event <- (failure <= time) * sample(1:2, n, TRUE, c(0.7, 0.3))
  time <- if (tied) ceiling(time) else round(time, 6)
  entry <- floor(time * runif(n) * rbinom(n, 1, 0.5))
  d <- data.frame(time, event, arm, entry)
  robust <- function(fit) list(estimate = unname(exp(coef(fit))), log_se = unname(sqrt(diag(vcov(fit)))))
  late <- summary(survfit(Surv(entry, time, event > 0) ~ arm, d), times = c(2, 5))
  list(
    data = d,
    quantiles = as.vector(quantile(survfit(Surv(time, event > 0) ~ arm, d), c(0.1, 0.25, 0.5), conf.int = FALSE)),
    cox = robust(coxph(Surv(time, event > 0) ~ factor(arm), d, robust = TRUE)),
    cause = robust(coxph(Surv(time, event == 1) ~ factor(arm), d, robust = TRUE)),
    late_cox = robust(coxph(Surv(entry, time, event > 0) ~ factor(arm), d, robust = TRUE, id = seq_len(n))),
    fine_gray = unname(exp(cmprsk::crr(time, event, cbind(arm == 1, arm == 2) + 0, cengroup = arm, gtol = 1e-12)$coef)),
    late_survival = late$surv,
    late_se = late$std.err,
    follow_up = as.vector(quantile(survfit(Surv(time, event == 0) ~ arm, d), 0.5, conf.int = FALSE))
  )
}
cat(jsonlite::toJSON(list(tied = case(TRUE), untied = case(FALSE)), dataframe = "columns", digits = 12), "\n")
