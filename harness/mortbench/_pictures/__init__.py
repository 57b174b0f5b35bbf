"""The HTML pages and the matplotlib figures, all drawn from results that have already been worked out."""
