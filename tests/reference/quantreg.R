# Check loss, coefficients and subject-bootstrap standard errors from R's quantreg.
# Usage: Rscript quantreg.R OUT.csv PANEL.csv...   (`make reference` supplies the panels)
# Each panel has the subject in its first column, the response in its second, then covariates.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
resamples <- 400
set.seed(1)
results <- NULL
for (file in arguments[-1]) {
  panel <- read.csv(file)
  y <- panel[[2]]
  x <- cbind(Intercept = 1, as.matrix(panel[-(1:2)]))
  subject <- as.integer(factor(panel[[1]]))
  for (tau in c(0.25, 0.5, 0.75)) {
    beta <- rq.fit(x, y, tau, method = "fn")$coefficients
    residual <- drop(y - x %*% beta)
    draws <- replicate(resamples, {
      times <- tabulate(sample(max(subject), replace = TRUE), max(subject))[subject]
      drawn <- times > 0
      rq.wfit(x[drawn, ], y[drawn], tau, times[drawn], method = "fn")$coefficients
    })
    results <- rbind(results, data.frame(
      panel = sub("\\.csv$", "", basename(file)), tau = tau, term = colnames(x), estimate = beta,
      bootstrap_error = apply(draws, 1, sd), loss = sum(residual * (tau - (residual < 0))),
      quantreg = as.character(packageVersion("quantreg"))
    ))
  }
}
write.csv(results, arguments[1], row.names = FALSE)
