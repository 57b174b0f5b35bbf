"""What a user should know before relying on a forecast. Each warning is given once, with its cure."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from mortbench._demography.notation import years_text
from mortbench._demography.plausibility import PANDEMIC, PlausibilityChecker, PlausibilityWarning
from mortbench._demography.surface import Surface
from mortbench._plugins.entries import Entry
from mortbench._support.arrays import Floats
from mortbench._support.messages import count, listed, log

_OTHER_AGES = "--ages that suit the model and have enough deaths"
_FOR_INDEX_MODELS = ("the option jump_off=actual", "--bootstrap semiparametric")
# The cures for each kind of implausible forecast, with the most reliable first.
_CURES = {
    "explodes": (_OTHER_AGES, "more --years", "a shorter --horizon"),
    "vanishes": (_OTHER_AGES, "more --years", "a shorter --horizon"),
    "age": (_OTHER_AGES, "--train-years 30"),
    "zeros": ("--ages that start above those",),
    "jump": ("the option jump_off=actual", "recent years (--years auto or --train-years 30)"),
    "reversal": ("other --ages or --years", "a shorter --horizon"),
    "improvement": ("other --ages or --years", "a shorter --horizon"),
    "wide": ("--ages with more deaths", "--omit-years for any shock"),
    "narrow": ("--bootstrap semiparametric", "more --years"),
}
_SHOCK_YEARS = 4  # A shock this many years before the origin still sways a forecast.
_SURFACES_NAMED = 4


class ForecastWarnings:
    """The warnings and notes about one entry. ``logged`` keeps their texts, for a workbook to show."""

    def __init__(self, entry: Entry, recommended: str) -> None:
        self._entry, self._recommended = entry, recommended
        self.logged: list[str] = []
        self._topics: set[object] = set()
        self._waiting: dict[str, dict[str, str]] = defaultdict(dict)
        self._shocks: dict[str, list[int]] = {}

    def _is_new(self, topic: object) -> bool:
        """Whether this is the first time that the topic has come up."""
        is_new = topic not in self._topics
        self._topics.add(topic)
        return is_new

    def log(self, message: str, *, warn: bool = False) -> None:
        """Log a note or a warning now, unless it has been logged before."""
        if self._is_new(message):
            self.logged.append(message)
            (log.warning if warn else log.info)("%s", message)

    def add(self, surface: Surface, kind: str, text: str) -> None:
        """Hold a warning about one surface until `flush`, so that one message can cover many surfaces."""
        if self._is_new((surface.label, kind)):
            self._waiting[kind][surface.label] = text

    def _add_cures(self, train: Surface, findings: Iterable[PlausibilityWarning]) -> None:
        is_recommended = self._entry.model.name == self._recommended
        other = "another model" if is_recommended else f"another model, such as {self._recommended}"
        for found in findings:
            cures = [cure for cure in _CURES[found.kind] if not (self._entry.direct and cure in _FOR_INDEX_MODELS)]
            self.add(train, found.kind, f"{found.finding}. Try {', '.join(cures)}, or {other}.")

    def check(self, train: Surface, rates: Floats, paths: Floats | None) -> None:
        """Check that a central forecast and any paths are plausible, and that they do not start from a shock."""
        checker = PlausibilityChecker(train)
        self._add_cures(train, checker.warnings(rates))
        if paths is not None:
            self._add_cures(train, checker.interval_warnings(rates, paths))
        shocked = checker.shock_years
        omitted = [*self._entry.training.omit_years, *np.ravel(self._entry.model.options.get("omit_years") or [])]
        is_recent = shocked.size and train.years[-1] - shocked[-1] <= _SHOCK_YEARS
        if is_recent and not set(shocked.tolist()) & set(omitted) and self._is_new((train.label, "shock")):
            self._shocks[train.label] = shocked[shocked >= shocked[-1] - _SHOCK_YEARS].tolist()

    def flush(self) -> None:
        """Log the warnings that are held, naming together the surfaces that share one."""
        for texts in self._waiting.values():
            by_text: dict[str, list[str]] = defaultdict(list)
            for label, text in texts.items():
                by_text[text].append(label)
            groups = list(by_text.items())
            for text, labels in groups[:_SURFACES_NAMED]:
                self.log(f"{self._entry.name} on {listed(labels)}: {text}", warn=True)
            if rest := [label for _, labels in groups[_SURFACES_NAMED:] for label in labels]:
                more = count(len(rest), "more surface")
                self.log(f"{self._entry.name} has the same fault on {more}: {listed(rest, 30)}", warn=True)
        if self._shocks:
            self._log_shock()
        self._waiting.clear()
        self._shocks.clear()

    def _log_shock(self) -> None:
        years = sorted({year for some in self._shocks.values() for year in some})
        flag = years_text(years).replace(" and ", ",").replace(" ", "")
        cause = " (COVID-19)" if set(years) & set(PANDEMIC) else ""
        self.log(
            f"note: the data of {listed(self._shocks, 4)} end in or just after a shock, in {years_text(years)}{cause}. "
            f"If it will not last, leave it out with --omit-years {flag}; the model's option omit_weight=0.25 then "
            "keeps a part of it."
        )
