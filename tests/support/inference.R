# Prints inference.json, the values that the tests of Cox's inference and of group comparisons hold to:
#   python r_cohort.py | Rscript inference.R > inference.json
# It was run with survival 3.5.3 and cmprsk 2.2.11.
library(survival)
d <- read.csv(file("stdin"))
d$id <- seq_len(nrow(d))
d$state <- factor(d$cause)
out <- list()
keep <- function(name, ...) out[[name]] <<- unlist(list(...), use.names = FALSE)
new <- data.frame(age = 60, treated = 1, grade = "b", site = "north")

for (ties in c("efron", "breslow")) {
  model <- Surv(entry, time, event) ~ age + treated + grade + strata(site)
  plain <- coxph(model, d, weights = weight, ties = ties, robust = FALSE)
  robust <- coxph(model, d, weights = weight, ties = ties, cluster = family, eps = 1e-11)
  keep(paste(ties, "plain"), coef(plain), vcov(plain), summary(plain)$logtest)
  keep(paste(ties, "robust"), vcov(robust), summary(robust)$waldtest[2:3])
  keep(paste(ties, "table"), summary(robust)$conf.int[, c(1, 3, 4)], coef(summary(robust))[, 5:6])
  for (kind in c("martingale", "deviance", "schoenfeld")) keep(paste(ties, kind), head(c(t(resid(plain, kind))), 40))
  keep(paste(ties, "zph"), cox.zph(plain)$table)
  keep(paste(ties, "curve"), summary(survfit(plain, new), times = c(3, 10, 20))[c("cumhaz", "std.chaz")])
  for (entry in c("entry", "none")) {
    d$from <- if (entry == "entry") d$entry else 0
    # finegray's own weights argument mismatches the rows when there are strata.
    rows <- finegray(Surv(from, time, state) ~ age + treated + id + site + weight + strata(site), d, id = id, etype = "2")
    fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + treated + strata(site), rows, weights = fgwt * weight, cluster = id, ties = ties)
    keep(paste(ties, "fine-gray", entry), coef(fit), sqrt(diag(vcov(fit))), 1 - summary(survfit(fit, new), times = c(5, 15))$surv)
  }
}
fit <- coxph(Surv(time, event) ~ age + treated, d)
keep("scaled schoenfeld", head(c(t(resid(fit, "scaledsch"))), 20))
apart <- d$time + (d$cause == 0) / 2  # cmprsk differs from survival where censorings are tied with events
keep("crr", cmprsk::crr(apart, d$cause, d[c("age", "treated")], failcode = 2, gtol = 1e-12)$coef)

fit <- survreg(Surv(time, event) ~ age + treated, d, weights = weight)
keep("weibull", vcov(fit)[2:3, 2:3], summary(fit)$table[2:3, 4], 2 * diff(fit$loglik))
keep("weibull robust", vcov(survreg(Surv(time, event) ~ age + treated, d, cluster = family))[2:3, 2:3])

repeated <- d[rep(d$id, d$count), ]
for (rho in 0:1) {
  keep(paste("survdiff", rho), survdiff(Surv(time, event) ~ grade + strata(site), repeated, rho = rho)$chisq)
  keep(paste("gray", rho), with(repeated, cmprsk::cuminc(time, cause, grade, site, rho = rho))$Tests[, 1])
}
# survdiff takes no entry times, but the log-rank test is the score test of the exact partial likelihood.
keep("log-rank entry", coxph(Surv(entry, time, event) ~ grade + strata(site), d, ties = "exact", iter.max = 0)$score)

for (scale in c("log", "log-log")) {
  fit <- survfit(Surv(entry, time, event) ~ treated, d, weights = count, conf.type = scale)
  keep(paste(scale, "table"), summary(fit, rmean = 20)$table[, c("median", "0.95LCL", "0.95UCL", "rmean", "se(rmean)")])
  fit <- survfit(Surv(entry, time, event) ~ 1, d, weights = weight, id = id, cluster = family, robust = TRUE, conf.type = scale)
  keep(paste(scale, "robust band"), summary(fit, c(3, 10, 20))[c("lower", "upper")])
  fit <- summary(survfit(Surv(entry, time, state) ~ 1, d, weights = weight, id = id, conf.type = scale), c(3, 10, 20))
  keep(paste(scale, "incidence robust"), fit$lower[, 3], fit$upper[, 3])
  fit <- summary(survfit(Surv(time, state) ~ 1, repeated, conf.type = scale), c(3, 10, 20))
  keep(paste(scale, "incidence"), fit$lower[, 3], fit$upper[, 3])
}
fit <- survfit(Surv(time, state) ~ 1, d, influence = TRUE)
widths <- diff(pmin(c(0, fit$time, 20), 20))
keep("time lost", summary(fit, rmean = 20)$table[3, "rmean"], sqrt(sum((fit$influence.pstate[, , 3] %*% widths)^2)))

lines <- sprintf('"%s": [%s]', names(out), sapply(out, function(v) paste(signif(v, 9), collapse = ", ")))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
