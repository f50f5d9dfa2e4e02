# Writes weibull.json: R survival's Weibull fits and Kaplan-Meier curves on textbook data
# (Meeker and Escobar, through SMRD.data; R survival; RTE's ReLife).
#
#   Rscript tests/reference/weibull.R "$FLEETLIFE_DATA/textbook" > tests/reference/weibull.json
library(survival)
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
json <- function(...) {
  values <- list(...)
  lists <- sapply(values, function(x) paste(ifelse(is.na(x), "null", sprintf("%.12g", x)), collapse = ", "))
  paste0("{", paste0('"', names(values), '": [', lists, "]", collapse = ", "), "}")
}
weibull <- function(formula, data, weight = rep(1, nrow(data))) {
  data$weight <- weight
  fit <- survreg(formula, data, weights = weight, control = survreg.control(rel.tolerance = 1e-13, maxiter = 200))
  errors <- sqrt(diag(vcov(fit)))
  last <- length(errors)
  scale <- exp(coef(fit)[1])
  json(estimate = c(1 / fit$scale, scale, coef(fit)[-1]),
       std_error = c(errors[last] / fit$scale, scale * errors[1], errors[-c(1, last)]), log_likelihood = fit$loglik[2])
}
# Five points spread over the curve's failure times.
curve <- function(fit) {
  s <- summary(fit)
  at <- round(seq(1, length(s$time), length.out = 5))
  json(time = s$time[at], at_risk = s$n.risk[at], survival = s$surv[at], std_error = s$std.err[at],
       lower = s$lower[at], upper = s$upper[at], cumulative_hazard = s$cumhaz[at])
}
fan <- read("genfan"); cage <- read("bearingcage"); shock <- read("shockabsorber")
alloy <- read("superalloy"); heat <- read("heatexchanger"); power <- read("power_transformer")
heat$from <- ifelse(heat$event == "Left", NA, heat$lower)
heat$to <- ifelse(heat$event == "Right", NA, heat$upper)
# survreg has no late entry, so this maximises the profile likelihood of the shape.
exposure <- function(k) sum(power$time^k - power$entry^k)
score <- function(k) {
  slope <- sum(power$time^k * log(power$time) - ifelse(power$entry > 0, power$entry^k * log(power$entry), 0))
  1 / k + mean(log(power$time[power$event == 1])) - slope / exposure(k)
}
k <- uniroot(score, c(1, 10), tol = 1e-13)$root
results <- c(
  genfan = weibull(Surv(hours, status) ~ 1, fan),
  bearingcage = weibull(Surv(hours, event != "Censored") ~ 1, cage, cage$count),
  shockabsorber = weibull(Surv(miles, event != "Censored") ~ 1, shock),
  superalloy = weibull(Surv(kilocycles, event != "Censored") ~ lpstress + lpstress2, alloy),
  heatexchanger = weibull(Surv(from, to, type = "interval2") ~ plant, heat, heat$count),
  power_transformer = json(estimate = c(k, (exposure(k) / sum(power$event))^(1 / k))),
  genfan_curve = curve(survfit(Surv(hours, status) ~ 1, fan, conf.type = "log-log")),
  bearingcage_curve = curve(survfit(Surv(hours, event != "Censored") ~ 1, cage, weights = count, conf.type = "log-log")),
  power_transformer_curve = curve(survfit(Surv(entry, time, event) ~ 1, power, conf.type = "log-log"))
)
cat("{\n", paste0('  "', names(results), '": ', results, collapse = ",\n"), "\n}\n", sep = "")
