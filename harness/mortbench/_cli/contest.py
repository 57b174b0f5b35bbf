"""The `contest` commands: `create`, `validate`, `seal` and `score`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import mortbench as mb
from mortbench._cli import flags
from mortbench._cli.output import show_table, show_text
from mortbench._cli.run import show_results
from mortbench._suites import keywords
from mortbench._support.errors import Failure
from mortbench._support.messages import count, listed

app = typer.Typer(no_args_is_help=True, help="Run a forecasting competition: create, validate, seal and score.")
Pack = Annotated[Path, typer.Option(metavar="DIR", help="The contest's public pack.")]
Truth = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The organiser's private truth, outside the pack. For hidden years only."),
]
Split = Literal["public", "private", "all"]


@app.command()
@flags.taking(settings=keywords.ContestKeywords)
def create(
    pack: Pack,
    suite: flags.Suite = None,
    truth: Truth = None,
    public: Annotated[
        int | None, typer.Option(metavar="N", help="The first N holdout periods are the public split (default: half).")
    ] = None,
    deadline: Annotated[
        str | None, typer.Option(metavar="WHEN", help="Count only files sealed by then, as in 2030-12-31 (UTC).")
    ] = None,
    *,
    settings: dict[str, Any],
) -> None:
    """Open a contest on the --horizon years after the data, or with --truth on their last years, which it hides.

    The entries are the contest's baselines.
    """
    from mortbench._commands.contest.pack import read_pack, year_span

    contest = mb.create_contest(suite, pack=pack, truth=truth, public=public, deadline=deadline, **settings)
    if contest.truth is None:
        years = year_span(contest.public_years, read_pack(contest.pack).rules.period)
        show_text(f"Publish the folder {contest.pack}. There is no --truth, so no year is held back.")
        show_text(f"Seal the submissions as they arrive, and score {years} with --data as the years come out.")
    else:
        show_text(f"Publish the folder {contest.pack}. Keep {contest.truth} secret, and back it up: scoring needs it.")
        show_text(f"Public split {year_span(contest.public_years)}, private split {year_span(contest.private_years)}.")
    show_text(f"Commitment: {contest.commitment}")


@app.command()
def validate(files: Annotated[list[Path], typer.Argument(help="Submissions to check.")], pack: Pack) -> None:
    """List a file's problems, and warn of likely slips such as swapped sexes. It needs only the pack."""
    from mortbench._commands.contest.submissions import summarise_problems, validator

    read, valid = validator(pack), True
    for file in files:
        found = read(file)
        problems = list(summarise_problems(found.problems))
        for line in (*problems, *(f"warning: {slip}" for slip in found.slips), *found.notes):
            show_text(f"{file}: {line}.")
        if problems:
            show_text(f"{file} is not valid: {count(len(problems), 'problem')}.")
        elif found.slips:
            show_text(f"{file} would be scored as it is, but look into {count(len(found.slips), 'warning')} first.")
        else:
            quantiles = f", each with {count(len(found.quantiles), 'quantile')}" if found.quantiles else ""
            show_text(f"{file} is valid: {count(len(found.rates), 'forecast')}{quantiles}.")
        valid = valid and not problems
    if not valid:
        raise typer.Exit(1)


@app.command()
def seal(
    submissions: Annotated[list[Path], typer.Argument(help="Submissions, or a folder of them.")],
    pack: Pack,
    received: Annotated[
        str | None, typer.Option(metavar="WHEN", help="When they arrived, if not now, as in 2030-12-31T17:00+01:00.")
    ] = None,
) -> None:
    """Record each submission's hash and time in the pack. A file that changes afterwards is not scored."""
    from mortbench._commands.contest.seals import LATE, seal_submissions

    table = seal_submissions(*submissions, pack=pack, received=received)
    show_table(table)
    if late := table.loc[table["status"] == LATE, "file"].tolist():
        raise Failure(
            f"the deadline has passed, so this is not sealed: {listed(late)}. If it came in time, give --received."
        )


@app.command()
@flags.taking(settings=keywords.ScoreKeywords)
def score(
    submissions: Annotated[Path, typer.Argument(help="A folder with a file for each entrant, as NAME.csv.")],
    pack: Pack,
    truth: Truth = None,
    split: Annotated[Split, typer.Option(help="The holdout years to score and to show.")] = "public",
    *,
    settings: dict[str, Any],
) -> None:
    """Rank a folder of submissions beside the baselines, on --truth or on later --data. No entrant's code runs."""
    from mortbench._commands.run.results import standings_of
    from mortbench._results.leaderboard.entrants import entrants, rejections

    results = mb.score_contest(submissions, pack=pack, truth=truth, split=split, **settings)
    show_results(results)
    if len(rejections(standings_of(results))) == len(entrants(standings_of(results))):
        raise Failure("no submission is valid.")
