# R's values for Cox models and replicate weights. In this folder: Rscript cox.R
suppressMessages({library(survival); library(survey)})
data <- read.csv("cox.csv")
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
formulas <- list(
  plain = Surv(time, event) ~ x + b + z,
  entry = Surv(entry, time, event) ~ x + b + z,
  strata = Surv(time, event) ~ x + b + z + strata(centre),
  both = Surv(entry, time, event) ~ x + b + x:z + strata(centre) + offset(0.3 * z))
values <- list()
for (name in names(formulas)) {
  fit <- coxph(formulas[[name]], data, ties = "breslow", robust = TRUE,
               id = seq_len(nrow(data)), control = tight)
  values[[name]] <- c(coef(fit), sqrt(diag(vcov(fit))))
  fit <- svycoxph(formulas[[name]], design, method = "breslow", control = tight)
  values[[paste(name, "survey")]] <- c(coef(fit), SE(fit))
}
lines <- sapply(names(values), function(name)
  sprintf('"%s": [%s]', name, paste(sprintf("%.12g", values[[name]]), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "cox.json")
