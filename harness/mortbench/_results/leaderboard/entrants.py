"""A contest's side of a leaderboard: who entered, whose file was rejected, and who beat the baselines."""

import pandas as pd

from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.standings import Standings
from mortbench._support.messages import count, listed

BASELINE_PREFIX = "baseline/"  # No entrant's name has a slash, so none can clash with a baseline's.


def entrants(standings: Standings) -> list[str]:
    """List the entrants if these are a contest's results, and otherwise nobody."""
    others = [entry for entry in standings.store.manifest.entries if not entry.name.startswith(BASELINE_PREFIX)]
    is_contest = all(entry.source.partition(",")[0] == "submission" for entry in others)
    return [entry.name for entry in others] if is_contest else []


def rejections(standings: Standings) -> dict[str, str]:
    """Map each entrant whose file was not scored to the reason."""
    reasons = {cell.entry: cell.reason for cell in standings.store.manifest.problems}
    return {name: reasons[name] for name in sorted(entrants(standings)) if name in reasons}


def gains_on_baselines(standings: Standings) -> "tuple[str, pd.Series[float]] | None":
    """Return a contest's best baseline, and the percentage by which each entry's score is better than its score."""
    best = next((name for name in standings.board.ranked if name.startswith(BASELINE_PREFIX)), None)
    if best is None or not entrants(standings):
        return None
    scores = standings.board.table.set_index("entry")[standings.rules.rank_by]
    losses = pd.Series(distance(scores.to_numpy(), standings.rules.best), scores.index)
    # Adding zero drops the sign of -0, and rounding makes a copy of the baseline level with it.
    return best, (100 * (losses[best] - losses) / abs(losses[best])).round(6) + 0.0


def who_beat_the_baselines(standings: Standings) -> list[str]:
    """Say in a sentence who beat the best baseline, if there are both entrants and baselines to compare."""
    ranked = [name for name in standings.board.ranked if not name.startswith(BASELINE_PREFIX)]
    if not (found := gains_on_baselines(standings)) or not ranked:
        return []
    best, gains = found
    baseline = f"the best baseline, {best.removeprefix(BASELINE_PREFIX)}"
    if not (winners := [name for name in ranked if gains[name] > 0]):
        return [f"No entrant beat {baseline}."]
    return [f"{len(winners)} of {count(len(ranked), 'ranked entrant')} beat {baseline}: {listed(winners)}."]
