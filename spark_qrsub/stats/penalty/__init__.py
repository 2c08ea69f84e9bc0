"""Selecting terms by the adaptive lasso."""
