# Average effects from marginaleffects, of a weighted rq with a subject-bootstrap covariance.
# Usage: Rscript effects.R TABLE.csv OUT   (tests/reference/effects.py supplies them)
suppressMessages({library(quantreg); library(splines); library(marginaleffects)})
arguments <- commandArgs(trailingOnly = TRUE)
wages <- read.csv(arguments[1])
wages$area <- factor(wages$area)
subject <- as.integer(factor(wages$idcode))
# For rq, marginaleffects 0.32.0 would learn ns() and poly() anew from the rows that it has shifted.
fixed <- function(basis) function(x) predict(basis, x)
ns_of <- fixed(ns(wages$age, df = 3))
poly_of <- fixed(poly(wages$tenure, 2))
set.seed(1)
effects <- fits <- NULL
for (tau in c(0.25, 0.75)) {
  fit <- rq(
    ln_wage ~ ns_of(age) + area + union + log(hours) + grade + poly_of(tenure) +
      I(sqrt(ttl_exp) * grade) + ns_of(age):union + area:grade,
    tau, wages, weights = wks_work, method = "fn"
  )
  x <- model.matrix(fit$terms, fit$model)
  covariance <- cov(t(replicate(200, {
    times <- tabulate(sample(max(subject), replace = TRUE), max(subject))[subject]
    drawn <- times > 0
    w <- (wages$wks_work * times)[drawn]
    rq.wfit(x[drawn, ], wages$ln_wage[drawn], tau, w, method = "fn")$coefficients
  })))
  dimnames(covariance) <- list(names(coef(fit)), names(coef(fit)))
  fits <- rbind(fits, cbind(tau, estimate = coef(fit), unname(covariance)))
  ask <- function(case, average, ...) {
    # An effect is linear in the coefficients, so a long step in them only spares rounding.
    found <- as.data.frame(average(
      fit, newdata = wages, vcov = covariance, wts = "wks_work",
      numderiv = list("fdforward", eps = 0.1), ...
    ))
    data.frame(
      case, tau, term = found$term, contrast = found$contrast,
      south = if (is.null(found$south)) NA else found$south,
      estimate = signif(found$estimate, 9), std_error = signif(found$std.error, 9),
      marginaleffects = as.character(packageVersion("marginaleffects"))
    )
  }
  # The default step is a share of the column's range, which is coarse for a root near zero.
  effects <- rbind(
    effects,
    ask("all", avg_slopes, eps = 1e-5),
    ask("by", avg_slopes, eps = 1e-5, by = "south"),
    ask("pairs", avg_comparisons, variables = list(age = c(30, 40), grade = c(12, 16)))
  )
}
write.csv(effects, file.path(arguments[2], "effects.csv"), row.names = FALSE, quote = FALSE)
write.table(signif(fits, 10), file.path(arguments[2], "effects-fit.csv"), sep = ",",
            row.names = FALSE, col.names = FALSE)
