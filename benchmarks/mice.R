# Multiple imputation of stacked studies, for rivals.py:  Rscript mice.R folder imputations
suppressMessages({library(mice); library(survival)})
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
m <- as.integer(arguments[2])
jobs <- read.csv("jobs.csv")

regress <- function(family, formula, data) switch(family,
  linear = lm(formula, data),
  logistic = glm(formula, binomial, data),
  counts = glm(formula, quasipoisson, data),
  Cox = coxph(formula, data, ties = "breslow"))

for (i in seq_len(nrow(jobs))) {
  data <- read.csv(sprintf("%d.csv", i))
  x <- jobs$covariate[i]
  in_target <- is.na(data[[x]])
  target <- data[in_target, ]
  if (jobs$family[i] == "Cox") data$time <- nelsonaalen(data, time, event)
  binary <- length(unique(na.omit(data[[x]]))) == 2
  if (binary) data[[x]] <- factor(data[[x]])
  # Only x has gaps, so one iteration is exact.
  drawn <- suppressWarnings(mice(data, m = m, maxit = 1, printFlag = FALSE, seed = i))$imp[[x]]
  fits <- lapply(drawn, function(values) {
    target[[x]] <- as.numeric(as.character(values))
    regress(jobs$family[i], as.formula(jobs$formula[i]), target)
  })
  estimates <- sapply(fits, coef)
  variances <- sapply(fits, function(fit) diag(vcov(fit)))
  pooled <- t(sapply(seq_len(nrow(estimates)), function(j) {
    rubin <- pool.scalar(estimates[j, ], variances[j, ], n = nrow(target), k = nrow(estimates))
    c(estimate = rubin$qbar, half = qt(0.975, rubin$df) * sqrt(rubin$t))
  }))
  rownames(pooled) <- rownames(estimates)
  write.csv(pooled, sprintf("%d.out", i))
}
