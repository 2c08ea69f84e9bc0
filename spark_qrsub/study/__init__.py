"""The paper's simulations and its real-data study, run through the same `stats` as a fit."""
