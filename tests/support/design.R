# Prints design.json, the values that the tests of formulas, frailty and robust tests hold to:
#   python r_cohort.py | Rscript design.R > design.json
# It was run with survival 3.5.3.
library(survival)
library(splines)
d <- read.csv(file("stdin"))
out <- list()
keep <- function(name, ...) out[[name]] <<- unlist(list(...), use.names = FALSE)
new <- data.frame(age = c(45, 90), treated = 1:0, grade = c("b", "a"), site = "north", weight = 1.5, count = 2)

for (terms in c(
  "age + grade * site", "bs(age, df=4) + treated", "ns(age, df=3) + grade:treated", "poly(age, 2) + site / treated",
  "log(age) + I((age - 50)^2 / 100 + 1) + factor(count) + offset(log(weight))",
  "(treated + site + scale(age))^2 + I(age > 45 & grade == 'b')", "ns(age, knots=c(45, 55)) + cut(weight, c(0, 1, Inf))"
)) {
  model <- as.formula(paste("Surv(time, event) ~", terms))
  fit <- coxph(model, d, eps = 1e-11)
  risks <- suppressWarnings(predict(fit, new))
  keep(paste("cox", terms), coef(fit), sqrt(diag(vcov(fit))), diff(risks))
  fit <- survreg(model, d, rel.tolerance = 1e-12)
  # predict.survreg leaves the offset out.
  shift <- if (grepl("offset", terms)) log(new$weight) else 0
  keep(paste("weibull", terms), coef(fit), 1 / fit$scale, suppressWarnings(predict(fit, new, type = "lp")) + shift)
}
fit <- coxph(Surv(time, event) ~ ns(age, df = 3) + grade + strata(site), d)
wald <- function(own) drop(coef(fit)[own] %*% solve(vcov(fit)[own, own], coef(fit)[own]))
keep("terms", sapply(fit$assign, wald), cox.zph(fit)$table[, 1])
keep("concordance", concordance(coxph(Surv(entry, time, event) ~ age + strata(site, treated), d))$concordance)

fit <- coxph(Surv(time, event) ~ age + treated, d, weights = weight)
keep("weighted", sqrt(diag(vcov(fit))), head(c(t(resid(fit, "scaledsch"))), 20))
fit <- coxph(Surv(entry, time, event) ~ grade + strata(site), d, weights = weight, cluster = family, ties = "breslow")
keep("robust score", fit$rscore)
fit <- survfit(Surv(entry, time, event) ~ 1, d, weights = weight, id = seq_len(nrow(d)), cluster = family, robust = TRUE)
keep("nelson-aalen", summary(fit, c(3, 10, 20))[c("cumhaz", "std.chaz")])
keep("risk table", summary(survfit(Surv(time, event) ~ treated, d), c(0, 5, 12))[c("n.risk", "n.event", "n.censor")])
keep("pair", survdiff(Surv(time, event) ~ grade, d, subset = grade != "b")$chisq)

d$later <- d$time * 3^(d$family %% 4)
for (ties in c("efron", "breslow")) {
  at <- function(theta) {
    coxph(Surv(entry, later, event) ~ age + treated + strata(site) + frailty(family, theta = theta), d, ties = ties,
          eps = 1e-13, toler.chol = 1e-14, iter.max = 500)
  }
  best <- optimize(function(theta) at(theta)$history[[1]]$c.loglik, c(0.01, 3), maximum = TRUE, tol = 1e-8)
  fit <- at(best$maximum)
  keep(paste(ties, "frailty"), best$maximum, best$objective, coef(fit), sqrt(diag(fit$var)), head(resid(fit), 5))
}

lines <- sprintf('"%s": [%s]', names(out), sapply(out, function(v) paste(signif(v, 9), collapse = ", ")))
cat("{\n", paste(lines, collapse = ",\n"), "\n}\n", sep = "")
