"""The mathematics of mortality: surfaces, life tables, valuation, and whether a forecast is plausible."""
