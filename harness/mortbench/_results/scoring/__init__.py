"""Scoring turns stored forecasts into a score for each cell and metric."""
