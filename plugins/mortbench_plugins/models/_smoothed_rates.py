"""What the option ``smooth=true`` of every model does to its training rates."""

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats
from mortbench_plugins.models._smoothing.surface import smooth_surface


def smoothed_rates(train: mb.Surface) -> Floats:
    """Rates smoothed over age and year by P-splines, with each year's shock common to all ages put back.

    Args:
        train: The training years.

    Returns:
        Central rates ``[age, year]``.
    """
    smooth = smooth_surface(train)
    # Without those shocks a time index would be so calm that a forecaster's intervals were far too narrow.
    shocks = (smooth.weights * smooth.residuals).sum(axis=0) / smooth.weights.sum(axis=0)
    rates: Floats = np.exp(smooth.logs + shocks)
    return rates
