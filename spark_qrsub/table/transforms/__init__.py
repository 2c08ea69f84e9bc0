"""The columns that a formula's steps add to a table: lags, splines, choices and the like."""
