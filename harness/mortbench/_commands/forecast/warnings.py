"""What a user should know before relying on a forecast, each thing said once and with its cure."""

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
# The surest first.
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
_JUST_AFTER = 4  # years, within which a shock still sways a forecast
_SURFACES_NAMED = 4


class Cautions:
    """The warnings and notes about one entry. ``told`` keeps them, for a workbook to show."""

    def __init__(self, entry: Entry, recommended: str) -> None:
        self._entry, self._recommended = entry, recommended
        self.told: list[str] = []
        self._topics: set[object] = set()
        self._waiting: dict[str, dict[str, str]] = defaultdict(dict)
        self._shocks: dict[str, list[int]] = {}

    def _is_new(self, topic: object) -> bool:
        is_new = topic not in self._topics
        self._topics.add(topic)
        return is_new

    def tell(self, message: str, *, warn: bool = False) -> None:
        if self._is_new(message):
            self.told.append(message)
            (log.warning if warn else log.info)("%s", message)

    def warn(self, surface: Surface, kind: str, text: str) -> None:
        """Hold a warning until `flush`, which sums up one that many surfaces share."""
        if self._is_new((surface.label, kind)):
            self._waiting[kind][surface.label] = text

    def _doubt(self, train: Surface, doubts: Iterable[PlausibilityWarning]) -> None:
        is_recommended = self._entry.model.name == self._recommended
        other = "another model" if is_recommended else f"another model, such as {self._recommended}"
        for doubt in doubts:
            cures = [cure for cure in _CURES[doubt.kind] if not (self._entry.direct and cure in _FOR_INDEX_MODELS)]
            self.warn(train, doubt.kind, f"{doubt.finding}. Try {', '.join(cures)}, or {other}.")

    def judge(self, train: Surface, rates: Floats, paths: Floats | None) -> None:
        """Look at a central forecast, its paths if there are any, and the years that it sets out from."""
        yardstick = PlausibilityChecker(train)
        self._doubt(train, yardstick.warnings(rates))
        if paths is not None:
            self._doubt(train, yardstick.interval_warnings(rates, paths))
        shocked = yardstick.shock_years
        omitted = [*self._entry.training.omit_years, *np.ravel(self._entry.model.options.get("omit_years") or [])]
        is_recent = shocked.size and train.years[-1] - shocked[-1] <= _JUST_AFTER
        if is_recent and not set(shocked.tolist()) & set(omitted) and self._is_new((train.label, "shock")):
            self._shocks[train.label] = shocked[shocked >= shocked[-1] - _JUST_AFTER].tolist()

    def flush(self) -> None:
        """Say what is waiting."""
        for texts in self._waiting.values():
            by_text: dict[str, list[str]] = defaultdict(list)
            for label, text in texts.items():
                by_text[text].append(label)
            groups = list(by_text.items())
            for text, labels in groups[:_SURFACES_NAMED]:
                self.tell(f"{self._entry.name} on {listed(labels)}: {text}", warn=True)
            if rest := [label for _, labels in groups[_SURFACES_NAMED:] for label in labels]:
                more = count(len(rest), "more surface")
                self.tell(f"{self._entry.name} has the same fault on {more}: {listed(rest, 30)}", warn=True)
        if self._shocks:
            self._tell_of_shock()
        self._waiting.clear()
        self._shocks.clear()

    def _tell_of_shock(self) -> None:
        years = sorted({year for some in self._shocks.values() for year in some})
        flag = years_text(years).replace(" and ", ",").replace(" ", "")
        cause = " (COVID-19)" if set(years) & set(PANDEMIC) else ""
        self.tell(
            f"note: the data of {listed(self._shocks, 4)} end in or just after a shock, in {years_text(years)}{cause}. "
            f"If it will not last, leave it out with --omit-years {flag}; the model's option omit_weight=0.25 then "
            "keeps a part of it."
        )
