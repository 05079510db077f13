# Prints the values frozen in test_against_r.py: Rscript reference.R
library(survival)
i <- 1:40
time <- (i * 7) %% 11 + 1
cause <- (i * i + i %/% 3) %% 3
event <- cause > 0
entry <- pmin((i * 3) %% 5, time - 1)
x <- ((i * 13) %% 17) / 4
w <- 0.5 + (i %% 4) / 2
at <- c(2, 5, 8, 10)
show <- function(name, v) cat(sprintf('    "%s": [%s],\n', name, paste(signif(v, 8), collapse = ", ")))

for (scale in c("log", "log-log")) {
  km <- summary(survfit(Surv(entry, time, event) ~ 1, weights = w, conf.type = scale, robust = FALSE), at)
  show(paste(scale, "lower"), km$lower)
  show(paste(scale, "upper"), km$upper)
}
show("survival", km$surv)
show("cumulative hazard", km$cumhaz)
show("its standard error", km$std.chaz)
aj <- summary(survfit(Surv(entry, time, factor(cause)) ~ 1, weights = w, id = i), at)
show("incidence 1", aj$pstate[, 2])
show("incidence 2", aj$pstate[, 3])

kernels <- list(
  gaussian = function(u) exp(-u^2 / 2),
  epanechnikov = function(u) pmax(1 - u^2, 0),
  biweight = function(u) pmax(1 - u^2, 0)^2
)
for (name in names(kernels)) {
  k <- w * kernels[[name]]((x - 1.6) / 1.5)
  beran <- summary(survfit(Surv(entry, time, event) ~ 1, weights = k, subset = k > 0), at, extend = TRUE)
  show(name, beran$surv)
  show(paste(name, "hazard"), beran$cumhaz)
}

# rttright redistributes to the right, with events ahead of tied censorings.
show("weights", rttright(Surv(time, event) ~ 1)[1:12])
show("Beran weights", sapply(1:12, function(j) {
  k <- exp(-((x - x[j]) / 1.5)^2 / 2)
  fit <- survfit(Surv(time - event / 2, !event) ~ 1, weights = k, subset = i != j)
  event[j] / summary(fit, time[j] - 0.25, extend = TRUE)$surv
}))
