"""How close `relative` comes to a made-up scheme's true rates, beside every model fitted to the scheme alone.

Run with PYTHONPATH=tests and MORTBENCH_TEST_DATA set. It prints the table in docs/actuarial-models.md.
"""

import warnings
from dataclasses import replace

import numpy as np

import mortbench as mb
from support import central, hmd

AGES, LIVES, HISTORY, HORIZON = np.arange(60, 96), 500.0, 15, 10
ORIGINS = (1994, 2001, 2009)
NEIGHBOURS = {"AUS": "CAN", "BEL": "CHE", "CAN": "USA", "ITA": "BEL", "POL": "HUN", "SWE": "NOR"}
NOT_RIVALS = {"relative", "command", "stored", "lc-covariate", "calibrated", "tuned"}


def schemes(rng, *, follow_country):
    """Each country with a scheme, and the scheme's true future rates."""
    for code, neighbour in NEIGHBOURS.items():
        for sex in "female", "male":
            for origin in ORIGINS:
                years = np.arange(origin - HISTORY + 1, origin + HORIZON + 1)
                basis = hmd(code if follow_country else neighbour, sex).select(ages=AGES, years=years)
                fading = 1 - rng.uniform() * (AGES[:, None] - AGES[0]) / np.ptp(AGES)
                true = basis.rates * np.exp(rng.normal(-0.2, 0.15) * fading)
                exposures = np.full(true.shape, LIVES)
                counts = {"deaths": rng.poisson(exposures * true), "exposures": exposures, "rates": None}
                scheme = replace(basis, population="scheme", **counts).select(years=years[:HISTORY])
                yield scheme, hmd(code, sex).select(ages=AGES, years=range(1960, origin + 1)), true[:, HISTORY:]


def error(text, cases, *, with_country=False):
    """The mean absolute error of ln m, or NaN if the entry skips a scheme."""
    try:
        forecasts = [central(text, list(case[: 1 + with_country]), HORIZON)[0] for case in cases]
    except mb.Skip:
        return np.nan
    return np.abs(np.log(forecasts) - np.log([true for *_, true in cases])).mean()


def main():
    warnings.simplefilter("ignore", UserWarning)
    plugins, rng = mb.list_plugins(), np.random.default_rng(0)
    rivals = sorted(set(plugins.name[plugins.kind == "model"]) - NOT_RIVALS)
    for follow_country in True, False:
        cases = list(schemes(rng, follow_country=follow_country))
        relative = error("relative", cases, with_country=True)
        print(f"{len(cases)} schemes that follow {'their' if follow_country else 'another'} country: {relative:.4f}")
        errors = {f"{text} alone": error(text, cases) for text in rivals}
        errors |= {f"{text} with the country": error(text, cases, with_country=True) for text in ("pooled", "blend")}
        for name in sorted(errors, key=lambda each: np.nan_to_num(errors[each], nan=np.inf)):
            print(f"  {name:28} {errors[name]:.4f}  ratio {relative / errors[name]:.2f}", flush=True)


if __name__ == "__main__":
    main()
