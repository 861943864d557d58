# Reference values from Thomas Lumley's survey package (4.1.1). Run in this folder.
library(survey)
d <- read.csv("survey.csv")
d$adult <- d$adult == "True"
full <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
lonely <- svydesign(~psu, strata = ~lonely, weights = ~w, nest = TRUE, data = d)
rows <- list()
add <- function(case, design, outcome = "y", family = gaussian()) {
  fit <- svyglm(reformulate(c("g", "x", "z"), outcome), design, family = family,
                control = glm.control(epsilon = 1e-14, maxit = 100))
  rows[[case]] <<- data.frame(case, term = names(coef(fit)), coef = coef(fit),
                              se = SE(fit), df = degf(fit$survey.design))
}
add("full", full)
add("domain", subset(full, adult))
add("weights", svydesign(~1, weights = ~w, data = d))
add("strata", subset(svydesign(~1, strata = ~stratum, weights = ~w, data = d), adult))
add("psu", svydesign(~cluster, weights = ~1, data = d))
add("zeros", svydesign(~psu, strata = ~stratum, weights = ~w0, nest = TRUE, data = d))
add("binomial", subset(full, adult), "event", quasibinomial())
add("poisson", subset(full, adult), "event", quasipoisson())
for (option in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = option)
  add(option, lonely)
}
write.csv(do.call(rbind, rows), "survey_r.csv", row.names = FALSE)
