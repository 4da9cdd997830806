# Prints the R side of the table of equivalents, as a name and a number on each line.
suppressMessages({
  library(survival)
  library(riskRegression)
})
d <- read.csv(commandArgs(TRUE)[1])
d$any <- as.integer(d$event > 0)
d$group <- factor(d$arm)
scores <- glm(group ~ x + z + flag, binomial, d)
d$w <- ifelse(d$arm == 1, 1 / fitted(scores), 1 / (1 - fitted(scores)))
d$stable <- d$w * ifelse(d$arm == 1, mean(d$arm), 1 - mean(d$arm))
say <- function(name, value) cat(name, value, "\n")

curves <- survfit(Surv(time, any) ~ arm, d, weights = w)
say("km", diff(summary(curves, times = 12)$surv))
say("rmst", diff(summary(curves, rmean = 12)$table[, "rmean"]))
say("cif", diff(summary(survfit(Surv(time, factor(event)) ~ arm, d, weights = w), times = 12)$pstate[, 2]))
say("entry", diff(summary(survfit(Surv(entry, time, any) ~ arm, d), times = 12)$surv))
say("cox", exp(coef(coxph(Surv(time, any) ~ arm, d, weights = stable, robust = TRUE))))
say("logrank", survdiff(Surv(time, any) ~ arm, d)$chisq)
long <- finegray(Surv(time, factor(event)) ~ arm, d, etype = "1")
say("finegray", exp(coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ arm, long, weights = fgwt))))
say("pseudo", pseudo(survfit(Surv(time, any) ~ 1, d), times = 12)[1])

outcome <- coxph(Surv(time, any) ~ group + x + z + flag, d, x = TRUE)
within <- coxph(Surv(time, any) ~ strata(group) * (x + z + flag), d, x = TRUE)
leaving <- coxph(Surv(time, any == 0) ~ strata(group) * (x + z + flag), d, x = TRUE)
gain <- function(model, estimator) {
  fit <- ate(model, treatment = scores, censor = leaving, data = d, times = 12, estimator = estimator, se = FALSE, verbose = FALSE)
  -fit$diffRisk$estimate
}
say("gformula", gain(outcome, "GFORMULA"))
say("iptw", gain(within, "IPTW"))
say("aiptw", gain(within, "AIPTW"))
