# R's values for pooled and two-phase fits. In this folder: Rscript pooling.R
suppressMessages({library(mice); library(mitml); library(metafor); library(survey)})
values <- list()

fits <- read.csv("imputations.csv")
p <- 5
qhat <- t(as.matrix(fits[, 1:p]))
uhat <- array(t(as.matrix(fits[, p + 1:(p * p)])), c(p, p, nrow(fits)))
each <- lapply(1:p, function(j) pool.scalar(qhat[j, ], uhat[j, j, ], n = fits$df[1] + 1, k = 1))
for (name in c("qbar", "t", "df", "fmi")) values[[name]] <- sapply(each, `[[`, name)
rownames(qhat) <- letters[1:p]
dimnames(uhat) <- list(letters[1:p], letters[1:p], NULL)
values$D1 <- testConstraints(qhat = qhat, uhat = uhat, constraints = c("d", "e"))$test[1, 1:4]

sources <- read.csv("sources.csv")
meta <- rma(yi, vi, data = sources, method = "PM", control = list(tol = 1e-14))
values$PM <- c(meta$b, meta$tau2, meta$QE, meta$QEp)
values$PM_weights <- weights(meta) / 100
values$EE <- rma(yi, vi, data = sources, method = "EE")$b

data(nwtco, package = "survival")
design <- twophase(id = list(~seqno, ~seqno), strata = list(NULL, ~rel),
                   subset = ~I(in.subcohort | rel), data = nwtco)
fit <- svyglm(rel ~ factor(stage) + factor(histol) + I(age / 12), design, family = quasibinomial(),
              control = list(epsilon = 1e-13))
values$twophase <- coef(fit)
values$twophase_se <- SE(fit)

lines <- sapply(names(values), function(name)
  sprintf('"%s": [%s]', name, paste(sprintf("%.12g", values[[name]]), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "pooling.json")
