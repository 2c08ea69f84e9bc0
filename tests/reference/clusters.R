# rq's coefficients, with errors from a bootstrap of whole groups under each grouping of the rows.
# Usage: Rscript clusters.R OUT.csv PANEL.csv...   (tests/reference/clusters.py supplies them)
# Each panel has the subject, the cluster and the response in its first columns, then covariates.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(1)
results <- NULL
for (file in arguments[-1]) {
  panel <- read.csv(file)
  y <- panel[[3]]
  x <- cbind(Intercept = 1, as.matrix(panel[-(1:3)]))
  for (tau in c(0.25, 0.5, 0.75)) {
    error <- function(label) {
      group <- as.integer(factor(label))
      draws <- replicate(400, {
        times <- tabulate(sample(max(group), replace = TRUE), max(group))[group]
        drawn <- times > 0
        rq.wfit(x[drawn, ], y[drawn], tau, times[drawn], method = "fn")$coefficients
      })
      signif(apply(draws, 1, sd), 6)
    }
    results <- rbind(results, data.frame(
      panel = sub("\\.csv$", "", basename(file)), tau = tau, term = colnames(x),
      estimate = signif(rq.fit(x, y, tau, "fn")$coefficients, 8), by_subject = error(panel[[1]]),
      by_cluster = error(panel[[2]]), by_both = error(paste(panel[[1]], panel[[2]]))
    ))
  }
}
write.csv(results, arguments[1], row.names = FALSE)
