"""Quantile regression for longitudinal data on Spark, by optimal Poisson subsampling."""
