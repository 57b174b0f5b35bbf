"""Models that fit several surfaces together."""

import mortbench as mb
from mortbench_plugins.models.multipopulation.common_trend import LiLee, LiLeePoisson, OHareMulti, ProductRatio
from mortbench_plugins.models.multipopulation.relative import Relative


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {
        "li-lee": LiLee,
        "product-ratio": ProductRatio,
        "ohare-multi": OHareMulti,
        "li-lee-poisson": LiLeePoisson,
        "relative": Relative,
    }
