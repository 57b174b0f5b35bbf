"""Count the forecasts of life expectancy at 65 that are implausible, and those that get a warning.

    python experiments/plausible_forecasts.py FOLDER [MODEL...]

The folder has a file for each country. "Plausible" owes nothing to the warnings' own rules: the first year is within
0.75 years of the last observed one, and over ten years the forecast neither falls by 0.3 nor rises by 3.
Then, for large countries, compare an annuity at 80 that is closed from age 89 with the one fitted on all ages.
"""

import logging
import sys
from collections import Counter
from pathlib import Path

import mortbench as mb

MODELS = ["lc", "lc-poisson", "cbd", "m7", "plat", "rh"]
LARGE = ["AUS", "CAN", "GBR", "ITA", "JPN", "POL", "USA"]


class Warnings(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.texts = []

    def emit(self, record):
        self.texts.append(record.getMessage())


def is_plausible(observed, forecast):
    return abs(forecast[0] - observed) <= 0.75 and -0.3 < forecast[-1] - forecast[0] < 3


def survey(surfaces, model):
    """Each surface is forecast alone. A table that stops at the last age is no warning about the forecast."""
    counts, heard = Counter(), Warnings()
    logging.getLogger("mortbench").handlers = [heard]
    for surface in surfaces:
        heard.texts.clear()
        forecast = mb.forecast(model, data=surface).life_expectancy(65)["life_expectancy"].to_numpy()
        plausible = is_plausible(mb.life_expectancy(surface, age=65)[-1], forecast)
        warned = any(model is None or "stops at age" not in text for text in heard.texts)
        counts.update(surfaces=1, implausible=not plausible, warned=warned, missed=not plausible and not warned)
        if not plausible and (model is None or not warned):
            print(f"  {surface.label}: {forecast[0]:.2f} to {forecast[-1]:.2f}")
    return {name: int(number) for name, number in counts.items()}


def closure_error(surface, model):
    def annuity(**settings):
        return mb.forecast(model, data=surface, years="1970-2019", horizon=1, **settings).annuity(80, 0.03).annuity[0]

    return 100 * (annuity(ages="55-89", close="kannisto") / annuity(ages="55-100+") - 1)


if __name__ == "__main__":
    surfaces = [surface for path in sorted(Path(sys.argv[1]).iterdir()) for surface in mb.read(path)]
    for model in [None, *(sys.argv[2:] or MODELS)]:
        print(model or "no entry", survey(surfaces, model), flush=True)
    for model in ("pooled", "lc", "lc-poisson", "cbd"):
        errors = [closure_error(surface, model) for surface in surfaces if surface.population in LARGE]
        print(f"{model}: closed annuities are off by {min(errors):+.1f}% to {max(errors):+.1f}%", flush=True)
