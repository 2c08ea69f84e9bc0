"""Questions put to a model by the names of its terms: tests, differences, bands and curves."""
