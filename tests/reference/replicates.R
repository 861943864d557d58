# R's values for replicate weights and finite population corrections, on the rows of cox.csv.
# In this folder: Rscript replicates.R
suppressMessages(library(survey))
data <- read.csv("cox.csv")
data$half <- as.integer(data$psu > 0)
data$population <- 3 + data$stratum
data$fraction <- 0.1 * (1 + data$stratum)
set.seed(1)
tight <- list(epsilon = 1e-13, maxit = 100)
values <- list()
keep <- function(name, design) {
  fit <- svyglm(event ~ x + z, design, family = quasibinomial(), control = tight)
  domain <- svyglm(time ~ x + z, subset(design, b == 0))
  values[[name]] <<- c(coef(fit), SE(fit), coef(domain), SE(domain), degf(design))
}
three <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = data)
two <- svydesign(~half, strata = ~stratum, weights = ~w, nest = TRUE, data = data)
made <- list(
  JK1 = as.svrepdesign(svydesign(~stratum, weights = ~w, data = data), "JK1"),
  JKn = as.svrepdesign(three, "JKn"),
  BRR = as.svrepdesign(two, "BRR"),
  Fay = as.svrepdesign(two, "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(three, "subbootstrap", replicates = 12),
  "successive-difference" = as.svrepdesign(two, "Fay", fay.rho = 0.5))
factors <- list()
for (type in names(made)) {
  whole <- weights(made[[type]], "analysis")
  factors[[type]] <- round(whole / data$w, 6)
  colnames(factors[[type]]) <- paste0(type, "_", seq_len(ncol(whole)))
  options <- switch(type, JK1 = list(scale = 5 / 6), JKn = list(scale = 1, rscales = rep(2 / 3, 18)),
                    Fay = list(rho = 0.3), "successive-difference" = list(mse = TRUE), list())
  keep(type, do.call(svrepdesign, c(list(data = data, weights = ~w, type = type,
    repweights = factors[[type]] * data$w, combined.weights = TRUE), options)))
}
for (name in c("population", "fraction"))
  keep(name, svydesign(~psu, strata = ~stratum, weights = ~w, fpc = data[name], nest = TRUE, data = data))
keep("jackknife", as.svrepdesign(three, "JKn", mse = TRUE))
each_psu <- !duplicated(data[c("stratum", "psu")])
write.csv(cbind(data[c("stratum", "psu")], do.call(cbind, unname(factors)))[each_psu, ],
          "replicates.csv", row.names = FALSE)
lines <- sapply(names(values), function(name)
  sprintf('"%s": [%s]', name, paste(sprintf("%.12g", values[[name]]), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "replicates.json")
