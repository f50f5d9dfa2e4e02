# Writes R's answers, each beside the SQL that must give them, and the simulated data that they use.
# Run from the project's folder:  FLEETLIFE_DATA=... Rscript testdata/r/survival.R
# The textbook data are Meeker and Escobar's, R survival's and RTE's; see docs/methods/cox.md.

library(survival)
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
checks <- character()

# Each named vector is a column of the query's result.
check <- function(sql, ...) {
  number <- function(x) ifelse(is.na(x), "null", sprintf("%.12g", x))
  columns <- mapply(function(name, x) sprintf('"%s": [%s]', name, toString(number(x))), ...names(), list(...))
  checks <<- c(checks, sprintf('{"sql": "%s",\n "expected": {%s}}', gsub("\\s+", " ", sql), toString(columns)))
}
save_checks <- function(name) {
  writeLines(c("[", paste(checks, collapse = ",\n"), "]"), sprintf("testdata/r/%s.json", name))
  checks <<- character()
}
expanded <- function(what, from) sprintf("SELECT * FROM expand((SELECT %s FROM %s))", what, from)
fitted <- function(call, table) sprintf("(SELECT %s AS m FROM %s)", call, table)

check_cox <- function(call, table, fit, tests = TRUE) {
  m <- fitted(call, table)
  check(expanded("model_summary(m)", m), estimate = coef(fit), std_error = sqrt(diag(vcov(fit))))
  check(sprintf("SELECT model_param(m, 'log_likelihood') AS fitted FROM %s", m), fitted = fit$loglik[2])
  if (tests) {
    zph <- cox.zph(fit, terms = FALSE)$table
    check(expanded("cox_ph_test(m)", m), statistic = zph[, "chisq"], p_value = zph[, "p"])
  }
}

# survreg's intercept is ln(scale), and its own scale is 1 / shape.
check_terms <- function(m, coefficients, sigma, covariance, log_likelihood) {
  errors <- sqrt(diag(covariance))
  count <- length(coefficients)
  check(expanded("model_summary(m)", m),
    estimate = c(1 / sigma, exp(coefficients[1]), coefficients[-1]),
    std_error = c(errors[count + 1] / sigma, exp(coefficients[1]) * errors[1], errors[seq_len(count)][-1])
  )
  check(sprintf("SELECT model_param(m, 'log_likelihood') AS fitted FROM %s", m), fitted = log_likelihood)
}

distributions <- c("exponential", "weibull", "lognormal", "loglogistic")

check_lives <- function(arguments, table, formula, data, unit = data.frame(none = 0), features = "") {
  if (is.null(data$count)) data$count <- 1
  aic <- sapply(distributions, function(name) {
    fit <- survreg(formula, data, weights = count, dist = name, control = list(rel.tolerance = 1e-13, maxiter = 200))
    m <- fitted(sprintf("life_fit(%s, distribution => '%s')", arguments, name), table)
    check_terms(m, coef(fit), fit$scale, vcov(fit), fit$loglik[2])
    b10 <- predict(fit, unit, type = "uquantile", p = 0.1, se.fit = TRUE)
    reach <- qnorm(0.975) * b10$se.fit
    if (name == "weibull") m <- fitted(sprintf("weibull_fit(%s)", arguments), table)
    check(expanded(sprintf("b_life(m, 0.1%s)", features), m),
      estimate = exp(b10$fit), lower = exp(b10$fit - reach), upper = exp(b10$fit + reach)
    )
    2 * (fit$df - fit$loglik[2])
  })
  check(sprintf("SELECT model_param(life_fit(%s), 'aic') AS aic FROM %s", arguments, table), aic = min(aic))
}

# survreg has no late entry, so this is Newton's method on symbolic derivatives of the likelihood.
check_late_lives <- function(arguments, table, time, failed, entry, weight) {
  z <- "((log(t) - mu) / exp(s))"
  forms <- list(
    weibull = c("-exp(Z)", "Z - exp(Z)"),
    lognormal = c("log(pnorm(-Z))", "log(dnorm(Z))"),
    loglogistic = c("-log(1 + exp(Z))", "Z - 2 * log(1 + exp(Z))")
  )
  for (name in names(forms)) {
    parts <- lapply(paste0(gsub("Z", z, forms[[name]]), c("", " - s - log(t)")), function(text) {
      deriv(str2lang(text), c("mu", "s"), function(t, mu, s) NULL, hessian = TRUE)
    })
    total <- function(at) {
      part <- function(which, t, w) {
        value <- parts[[which]](t, at[1], at[2])
        c(sum(w * value), colSums(w * attr(value, "gradient")), colSums(w * attr(value, "hessian")))
      }
      late <- entry > 0
      part(1, time[!failed], weight[!failed]) + part(2, time[failed], weight[failed]) - part(1, entry[late], weight[late])
    }
    at <- optim(c(log(mean(time)), 0), function(at) -total(at)[1])$par
    for (step in 1:20) at <- at - solve(matrix(total(at)[4:7], 2), total(at)[2:3])
    m <- fitted(sprintf("life_fit(%s, distribution => '%s')", arguments, name), table)
    check_terms(m, at[1], exp(at[2]), solve(-matrix(total(at)[4:7], 2)), total(at)[1])
  }
}

check_logrank <- function(arguments, table, test) {
  check(expanded(sprintf("logrank_test(%s)", arguments), table), statistic = test$chisq, p_value = test$pvalue)
}

# Ties, late entry, strata, weights and clusters together.
set.seed(1)
n <- 400
farm <- sample(40, n, TRUE)
d <- data.frame(
  farm, site = sample(c("coast", "hill", "sea"), n, TRUE), make = sample(c("a", "b", "c"), n, TRUE),
  load = round(rnorm(n), 2), temp = round(rnorm(n, 60, 5), 1), w = round(runif(n, 0.3, 3), 2), count = sample(4, n, TRUE)
)
risk <- with(d, exp(0.6 * load + 0.05 * (temp - 60) + 0.4 * (make == "b") + 0.5 * (site == "sea") + rnorm(40, 0, 0.5)[farm]))
d$entry <- sample(0:15, n, TRUE) * rbinom(n, 1, 0.6)
life <- ceiling(sqrt(d$entry^2 + 400 * rexp(n) / risk))
watched <- d$entry + sample(40, n, TRUE)
d$time <- pmin(life, watched)
d$failed <- as.integer(life <= watched)
write.csv(d, "testdata/r/lives.csv", row.names = FALSE, quote = FALSE)

x <- "time, failed, features(load, temp, make)"
for (ties in c("efron", "breslow")) {
  call <- function(options) sprintf("cox_fit(%s, ties => '%s'%s)", x, ties, options)
  check_cox(call(""), "lives", coxph(Surv(time, failed) ~ load + temp + make, d, ties = ties, control = exact))
  formula <- Surv(entry, time, failed) ~ load + temp + make + strata(site)
  all <- ", entry => entry, strata => site, weight => w"
  fit <- coxph(formula, d, weights = w, ties = ties, robust = FALSE, control = exact)
  check_cox(call(all), "lives", fit)
  check_cox(call(paste0(all, ", cluster => farm")), "lives", coxph(formula, d, weights = w, ties = ties, cluster = farm, control = exact))
  check_cox(call(paste0(all, ", robust => true")), "lives", coxph(formula, d, weights = w, ties = ties, cluster = seq_len(n), control = exact))
  curve <- survfit(fit, data.frame(load = 1, temp = 55, make = "b", site = "hill"))
  check(
    sprintf("SELECT cox_survival(m, value, features(load => 1, temp => 55, make => 'b'), strata => 'hill') AS survival
             FROM %s, range(0, 70, 5) ORDER BY value", fitted(call(all), "lives")),
    survival = summary(curve, times = seq(0, 65, 5), extend = TRUE)$surv
  )
}
fit <- coxph(Surv(time, failed) ~ load + temp, d, weights = count, control = exact)
check(
  sprintf("SELECT cox_risk(m, features(temp => 55, load => 1)) AS risk FROM %s", fitted("cox_fit(time, failed, features(load, temp), weight => count)", "lives")),
  risk = predict(fit, data.frame(load = 1, temp = 55), type = "risk")
)
for (scale in c(TRUE, FALSE)) {
  fit <- coxph(Surv(time, failed) ~ ridge(load, temp, theta = 30, scale = scale) + strata(site), d, weights = count, control = coxph.control(eps = 1e-11))
  call <- "cox_fit(time, failed, features(load, temp), l2 => 30, scale => '%s', strata => site, weight => count)"
  check_cox(sprintf(call, if (scale) "standard" else "none"), "lives", fit, tests = FALSE)
}

d$rough <- round(d$load)
check("SELECT concordance(time, failed, round(load)) AS c FROM lives WHERE abs(load) % 1 <> 0.5",
  c = concordance(Surv(time, failed) ~ rough, d[abs(d$load) %% 1 != 0.5, ], reverse = TRUE)$concordance
)
check("SELECT concordance(time, failed, load, entry => entry, weight => w, strata => site) AS c FROM lives",
  c = concordance(Surv(entry, time, failed) ~ load + strata(site), d, weights = w, reverse = TRUE)$concordance
)
check_logrank("make, time, failed", "lives", survdiff(Surv(time, failed) ~ make, d))
check_logrank("farm, time, failed, strata => site, weight => count", "lives",
  survdiff(Surv(time, failed) ~ farm + strata(site), d[rep(seq_len(n), d$count), ])
)
# With late entry, it is the score test of the exact partial likelihood.
few <- d[d$farm <= 8, ]
score <- coxph(Surv(entry, time, failed) ~ make, few, ties = "exact", iter.max = 0)$score
check_logrank("make, time, failed, entry => entry", "lives WHERE farm <= 8", list(chisq = score, pvalue = pchisq(score, 2, lower.tail = FALSE)))

check_lives(paste0(x, ", weight => count"), "lives", Surv(time, failed) ~ load + temp + make, d,
  data.frame(load = 1, temp = 55, make = "b"), ", features(load => 1, temp => 55, make => 'b')"
)
check_lives("time - failed, failed, until => CASE WHEN failed = 1 THEN time END, weight => count", "lives",
  Surv(ifelse(time > failed, time - failed, NA), ifelse(failed == 1, time, NA), type = "interval2") ~ 1, d
)
check_late_lives("time, failed, entry => entry, weight => w", "lives", d$time, d$failed == 1, d$entry, d$w)

# Remaining life and the replacement age, by numerical integration.
for (name in distributions[-1]) {
  fit <- survreg(Surv(time, failed) ~ 1, d, dist = name, control = list(rel.tolerance = 1e-13))
  m <- fitted(sprintf("life_fit(time, failed, distribution => '%s')", name), "lives")
  survival <- function(t) 1 - psurvreg(t, coef(fit), fit$scale, name)
  area <- function(from, to) integrate(survival, from, to, rel.tol = 1e-10)$value
  left <- function(p) qsurvreg(1 - survival(25) * (1 - p), coef(fit), fit$scale, name) - 25
  check(expanded("rul_life(m, 25, horizon => 4)", m),
    mean = area(25, Inf) / survival(25), median = left(0.5), lower = left(0.05), upper = left(0.95), p_fail = 1 - survival(29) / survival(25)
  )
  cost <- function(age) (100 * survival(age) + 1500 * (1 - survival(age))) / area(0, age)
  best <- optimize(cost, c(1, 30), tol = 1e-10)
  check(expanded("replacement_age(m, 100, 1500)", m), age = best$minimum, cost_rate = best$objective, saving = 1 - best$objective * area(0, Inf) / 1500)
}

# The mean cumulative function of units with late entry and shared failure times.
spans <- do.call(rbind, lapply(1:30, function(unit) {
  entry <- sample(0:10, 1) * (unit %% 2)
  ends <- entry + c(sort(sample(14, min(14, rpois(1, 3 * rexp(1))))), sample(15:20, 1))
  data.frame(unit, entry, start = c(entry, head(ends, -1)), time = ends, failed = as.integer(ends < max(ends)))
}))
write.csv(spans, "testdata/r/events.csv", row.names = FALSE, quote = FALSE)
check_mean <- function(arguments, table, curve) {
  at <- curve$n.event > 0
  check(expanded(sprintf("mean_cumulative(%s)", arguments), table),
    time = curve$time[at], at_risk = curve$n.risk[at], mean = curve$cumhaz[at], std_error = curve$std.chaz[at]
  )
}
check_mean("unit, time, failed, entry => entry", "events", survfit(Surv(start, time, failed) ~ 1, spans, id = unit, robust = TRUE))
save_checks("simulated")

textbook <- function(name) read.csv(file.path(Sys.getenv("FLEETLIFE_DATA"), "textbook", paste0(name, ".csv")))
check_lives("hours, status", "genfan", Surv(hours, status) ~ 1, textbook("genfan"))
check_lives("hours, event = 'Failed', weight => count", "bearingcage", Surv(hours, event == "Failed") ~ 1, textbook("bearingcage"))
check_lives("miles, event = 'Failure'", "shockabsorber", Surv(miles, event == "Failure") ~ 1, textbook("shockabsorber"))
alloy <- textbook("superalloy")
x <- "kilocycles, event = 'Failure', features(lpstress, lpstress2)"
formula <- Surv(kilocycles, event == "Failure") ~ lpstress + lpstress2
check_lives(x, "superalloy", formula, alloy, data.frame(lpstress = 4.5, lpstress2 = 20.25), ", features(lpstress => 4.5, lpstress2 => 20.25)")
check_cox(sprintf("cox_fit(%s)", x), "superalloy", coxph(formula, alloy, control = exact))
check("SELECT concordance(kilocycles, event = 'Failure', pstress) AS c FROM superalloy",
  c = concordance(Surv(kilocycles, event == "Failure") ~ pstress, alloy, reverse = TRUE)$concordance
)
check_lives(
  "CASE WHEN event = 'Left' THEN 0 ELSE lower END, event <> 'Right', until => CASE WHEN event <> 'Right' THEN upper END, weight => count", "heatexchanger",
  Surv(ifelse(event == "Left", NA, lower), ifelse(event == "Right", NA, upper), type = "interval2") ~ 1, textbook("heatexchanger")
)
with(textbook("power_transformer"), check_late_lives("time, event, entry => entry", "power_transformer", time, event == 1, entry, rep(1, length(time))))

braking <- textbook("braking")
for (ties in c("efron", "breslow")) {
  call <- sprintf("cox_fit(day2, status, features(batch), entry => day1, cluster => locomotive, ties => '%s')", ties)
  check_cox(call, "braking", coxph(Surv(day1, day2, status) ~ batch, braking, cluster = locomotive, ties = ties, control = exact))
}
check_logrank("batch, day2, status", "braking WHERE day1 = 0", survdiff(Surv(day2, status) ~ batch, braking[braking$day1 == 0, ]))
check_mean("locomotive, day2, status", "braking", survfit(Surv(day1, day2, status) ~ 1, braking, id = locomotive, robust = TRUE))

# survfit cannot take two failures of one engine on one day, so these follow the definitions.
seats <- textbook("valveSeat")
ends <- tapply(seats$time, seats$id, max)
failures <- seats[seats$status == 1, ]
times <- sort(unique(failures$time))
counts <- table(factor(failures$id, names(ends)), factor(failures$time, times))
watched <- outer(ends, times, ">=")
rise <- colSums(counts) / colSums(watched)
residuals <- apply(t(counts - t(t(watched) * rise)) / colSums(watched), 2, cumsum)
check(expanded("mean_cumulative(id, time, status)", "seats"), time = times, mean = cumsum(rise), std_error = sqrt(rowSums(residuals^2)))
own_end <- ends[as.character(failures$id)]
laplace <- sum(failures$time - own_end / 2) / sqrt(sum(own_end^2) / 12)
check(expanded("trend_test(id, time, status)", "seats"), statistic = laplace, p_value = 2 * pnorm(-abs(laplace)))
save_checks("textbook")
