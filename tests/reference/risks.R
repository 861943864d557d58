# Writes risks.json from R's survival: Rscript tests/reference/risks.R
library(survival)
out <- list()
coefficients <- function(fit) c(coef(fit), sqrt(diag(vcov(fit))))

# Stanford heart transplants: start-stop rows, with a covariate that changes.
h <- transform(heart, transplant = as.numeric(transplant == 1), w = 1 + id %% 3)
for (ties in c("breslow", "efron")) {
  fit <- coxph(Surv(start, stop, event) ~ age + transplant + age:transplant + strata(surgery), h,
               ties = ties, weights = w, cluster = id)
  out[[paste("heart", ties)]] <- coefficients(fit)
}
fit <- coxph(Surv(start, stop, event) ~ age + transplant, h, ties = "efron", cluster = id)
people <- h[!duplicated(h$id), ]
out[["heart risks"]] <- sapply(0:1, function(value) {
  curves <- survfit(fit, transform(people, transplant = value)[c("age", "transplant")])
  1 - rowMeans(summary(curves, times = c(30, 365))$surv)
})

# Monoclonal gammopathy: progression competes with death.
m <- na.omit(mgus2[c("id", "age", "sex", "mspike", "ptime", "pstat", "futime", "death")])
m$time <- with(m, ifelse(pstat == 1, ptime, futime))
m$status <- with(m, ifelse(pstat == 1, 1, 2 * death))
m$w <- 1 + m$id %% 3
times <- c(12, 60, 240)
new <- data.frame(age = c(60, 80), mspike = c(1, 2), sex = factor(c("F", "M")))
by_row <- function(fit, rows, risk) t(sapply(seq_len(nrow(rows)), function(i) {
  risk(summary(survfit(fit, rows[i, ], se.fit = FALSE), times = times), rows$sex[i])
}))
for (ties in c("breslow", "efron")) {
  fit <- coxph(Surv(futime, death) ~ mspike + age + strata(sex), m, ties = ties, weights = w,
               robust = TRUE)
  out[[paste("death", ties)]] <- coefficients(fit)
  dead <- function(s, sex) 1 - s$surv
  out[[paste("death predicted", ties)]] <- by_row(fit, new, dead)
  out[[paste("death risks", ties)]] <- sapply(1:2, function(value) {
    colSums(by_row(fit, transform(m, mspike = value), dead) * m$w) / sum(m$w)
  })
}
fit <- coxph(Surv(time, factor(status)) ~ sex + mspike + age, m, id = id, ties = "breslow",
             weights = w)
incidence <- function(rows) summary(survfit(fit, rows), times = times)$pstate[, , 2]
out[["progression"]] <- coefficients(fit)[c(1:3, 7:9)]
out[["progression predicted"]] <- t(incidence(new))
out[["progression risks"]] <- sapply(c("F", "M"), function(value) {
  incidence(transform(m, sex = factor(value, c("F", "M")))) %*% m$w / sum(m$w)
})
lines <- sprintf('"%s": %s', names(out), sapply(out, function(v) jsonlite::toJSON(c(v), digits = 12)))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/reference/risks.json")
