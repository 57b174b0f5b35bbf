"""Forecasting contests: entrants get a public pack, and their submissions are scored as a run's entries are."""
