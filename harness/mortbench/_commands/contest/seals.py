"""Taking submissions in: `seal_submissions` records each file's hash and time, and scoring reads only what matches.

The seals are kept in the pack's ``seals.json``. All times are whole seconds in UTC.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time
from os import PathLike
from pathlib import Path

import pandas as pd
from pydantic import AwareDatetime, Field

from mortbench._commands.contest.pack import SHA256_PATTERN, ContestRules, Pack, read_pack
from mortbench._commands.contest.submissions import (
    SUFFIXES,
    Submission,
    SubmissionSource,
    existing_source,
    read_submission,
    unreadable_submission,
    validator,
)
from mortbench._execution.running.plugin_code import hash_of_file
from mortbench._support.errors import InputError
from mortbench._support.files import FileKind, Record, write_atomically
from mortbench._support.messages import listed, log

SEALS_FILE = "seals.json"
SEALS_FORMAT = FileKind("contest seals", 1, "Use the file that 'mortbench contest seal' wrote, unchanged.")
LATE = "late"
Timestamp = str | date
_LONGEST_NAME = 80


def utc_now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def parse_timestamp(given: Timestamp, what: str) -> datetime:
    """Parse a date or a time. A date stands for its last second, and a time without a zone is in UTC."""
    text = str(given).strip().removesuffix("UTC").strip()
    try:
        is_day = len(text) <= len("2030-12-31")
        found = datetime.combine(date.fromisoformat(text), time.max) if is_day else datetime.fromisoformat(text)
        return found.replace(tzinfo=found.tzinfo or UTC, microsecond=0).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{what} is '{given}', which is not a date. Write it as 2030-12-31, or as 2030-12-31T17:00+01:00."
        ) from None


def format_timestamp(timestamp: datetime) -> str:
    return f"{timestamp.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


class Seal(Record):
    """The record that a file had this hash at this time.

    ``sealed`` is read from the clock. ``received`` is the same, unless the organiser stated an earlier time.
    """

    file: str
    sha256: str = Field(pattern=SHA256_PATTERN)
    received: AwareDatetime
    sealed: AwareDatetime

    def __str__(self) -> str:
        later = "" if self.sealed == self.received else f", sealed {format_timestamp(self.sealed)}"
        return f"SHA-256 {self.sha256}, received {format_timestamp(self.received)}{later}"


class SealLog(Record):
    """The content of ``seals.json``: every seal, oldest first, for the contest with this commitment."""

    commitment: str = Field(pattern=SHA256_PATTERN)
    seals: list[Seal]

    @property
    def current(self) -> dict[str, Seal]:
        """Map each file's name to its last seal, which is the one that counts."""
        return {seal.file: seal for seal in self.seals}


def _file_hash(path: Path) -> str:
    try:
        return hash_of_file(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def _read_seals(folder: Path, pack: Pack) -> SealLog | None:
    """Read the pack's seals, or return None if nothing has been sealed."""
    path = folder / SEALS_FILE
    if not path.exists():
        return None
    seals = SEALS_FORMAT.read(path, SealLog)
    if seals.commitment != pack.commitment:
        raise InputError(f"{path} holds the seals of another contest, or of other rules. Put it back in its own pack.")
    return seals


def _is_deceptive(character: str) -> bool:
    """Tell whether a character is invisible, acts on the text around it, or looks like a slash."""
    slash = re.search("SLASH|SOLIDUS|DIAGONAL", unicodedata.name(character, ""))
    return bool(slash) or unicodedata.category(character).startswith("C")


def _plain_name(name: str) -> str:
    """Make a name safe to show. It keeps no slash, so an entrant can never pass for a baseline."""
    spaced = " ".join(unicodedata.normalize("NFC", name).split())[:_LONGEST_NAME]
    return "".join("?" if _is_deceptive(character) else character for character in spaced).strip() or "?"


def _file_name(path: Path) -> str:
    """Return the name under which a file is sealed, which does not depend on how a system stores accents."""
    return unicodedata.normalize("NFC", path.name).encode(errors="backslashreplace").decode()


def _is_clutter(path: Path) -> bool:
    """Tell whether a file is a spreadsheet's lock, a Mac's side file, or a hidden file such as ``.gitkeep``."""
    is_table = path.name.lower().endswith(SUFFIXES)
    return path.name.startswith(("~$", "._")) or (path.name.startswith(".") and not is_table)


def _folder_contents(folder: Path) -> list[Path]:
    """List everything in a folder that could be meant as a submission, and name the rest in a warning."""
    paths = sorted(folder.iterdir())
    if clutter := [_plain_name(path.name) for path in paths if _is_clutter(path)]:
        log.warning("left out, as hidden or temporary: %s", listed(clutter, len(clutter)))
    return [path for path in paths if not _is_clutter(path)]


def _why_not_readable(path: Path) -> str:
    """Say why a path cannot be taken as a submission, or return an empty string if it can."""
    if path.is_symlink():  # A link could point at the truth, or at a rival's file.
        return "it is a link; put the file itself in the folder"
    if not path.is_file():
        return "it is not a file; put each submission directly in the folder"
    return "it is a hidden file; take the dot off the start of its name" if path.name.startswith(".") else ""


def _files_to_seal(sources: Sequence[str | PathLike[str]]) -> Iterator[Path]:
    for source in (Path(each).expanduser() for each in sources):
        if not source.exists():
            raise InputError(f"{source}: there is no such file or folder. Give submissions, or the folder of them.")
        for path in _folder_contents(source) if source.is_dir() else [source]:
            if reason := _why_not_readable(path):
                log.warning("%s is not sealed: %s", _file_name(path), reason)
            else:
                yield path


def _by_file_name(sources: Sequence[str | PathLike[str]]) -> dict[str, Path]:
    paths = list(dict.fromkeys(_files_to_seal(sources)))
    if not paths:
        raise InputError("there is nothing to seal. Put a file for each entrant in the folder, as NAME.csv.")
    if twice := [name for name, times in Counter(map(_file_name, paths)).items() if times > 1]:
        raise InputError(f"two files are called {twice[0]}, and seals are recorded by name. Rename one.")
    return {_file_name(path): path for path in paths}


def _time_of_receipt(given: Timestamp | None, now: datetime) -> datetime:
    if given is None:
        return now
    stated = parse_timestamp(given, "received")
    if stated.date() > now.date():
        raise InputError(
            f"received is {format_timestamp(stated)}, which is in the future. Give when the files arrived."
        )
    return min(stated, now)  # Today's date stands for the day's last second, which has not come yet.


def _seal_status(seal: Seal, earlier: Seal | None, deadline: datetime | None) -> str:
    if earlier is not None and earlier.sha256 == seal.sha256:
        return "unchanged"
    if deadline is not None and seal.received > deadline:
        return LATE
    return "sealed" if earlier is None else "replaced"


def seal_submissions(
    submissions: str | PathLike[str],
    *more: str | PathLike[str],
    pack: str | PathLike[str],
    received: Timestamp | None = None,
) -> pd.DataFrame:
    """Record each new or changed submission's hash and time in the pack. From then on, only sealed files are scored.

    Args:
        submissions: A file, or a folder with a file for each entrant.
        more: Further files or folders.
        pack: The contest's public folder, which gets ``seals.json``.
        received: When the files arrived, if that was before now, as in ``2030-12-31T17:00+01:00``.

    Returns:
        A row for each file, with the columns ``file, status, received, sha256``. The status is sealed, replaced,
        unchanged or late. A late file is not recorded.
    """
    folder, now = Path(pack).expanduser(), utc_now()
    contest, received_at = read_pack(folder), _time_of_receipt(received, now)
    files = _by_file_name([submissions, *more])
    record = _read_seals(folder, contest) or SealLog(commitment=contest.commitment, seals=[])
    current, added, rows = record.current, [], []
    for name, path in files.items():
        seal = Seal(file=name, sha256=_file_hash(path), received=received_at, sealed=now)
        status = _seal_status(seal, current.get(name), contest.rules.deadline)
        if status == "unchanged":
            seal = current[name]
        elif status != LATE:
            added.append(seal)
        rows.append((name, status, format_timestamp(seal.received), seal.sha256))
    if added:
        validate = validator(folder)
        for seal in added:
            if (found := validate(files[seal.file])).problems or found.slips:
                fault = "is not valid" if found.problems else "seems to have a slip"
                log.warning("%s %s; 'mortbench contest validate' says why", seal.file, fault)
        extended = SealLog(commitment=record.commitment, seals=record.seals + added)
        write_atomically(folder / SEALS_FILE, SEALS_FORMAT.text(extended))
    return pd.DataFrame(rows, columns=["file", "status", "received", "sha256"])


def current_seals(folder: Path, pack: Pack) -> dict[str, Seal] | None:
    """Return the seals that count, by file name, or None if the contest does without seals."""
    deadline, record = pack.rules.deadline, _read_seals(folder, pack)
    if record is None:
        if deadline is not None:
            raise InputError(
                f"this contest has a deadline, so only sealed files count, and {folder} has no {SEALS_FILE}. "
                "Seal the submissions with 'mortbench contest seal'."
            )
        if pack.rules.is_on_the_future:
            log.warning("nothing is sealed, so nothing shows that the submissions were made before the data came out")
        return None
    if deadline is not None and (late := [name for name, seal in record.current.items() if seal.sealed > deadline]):
        log.warning("sealed after the deadline, with the time of receipt as the organiser stated it: %s", listed(late))
    return record.current


def _distinct_names(choices: list[tuple[str, str]]) -> list[str]:
    """Name each entrant, given a short and a full name for each, so that no entrant can displace another.

    The short name is used unless two share it. Then the full name is, with a number if even that is shared.
    """
    shared = Counter(_plain_name(short) for short, _ in choices)
    names: dict[str, None] = {}
    for short, full in choices:
        name = wanted = _plain_name(short if shared[_plain_name(short)] == 1 else full)
        number = 1
        while name in names:
            number += 1
            name = f"{wanted} ({number})"
        names[name] = None
    return list(names)


def _read_if_sealed(source: SubmissionSource, rules: ContestRules, seals: Mapping[str, Seal] | None) -> Submission:
    """Read a submission, unless the contest has seals and the file is unsealed, late or changed."""
    if seals is None:
        return read_submission(source, rules)
    if isinstance(source, pd.DataFrame):
        return unreadable_submission("this contest takes sealed files only, and it is a DataFrame")
    if (seal := seals.get(_file_name(Path(source)))) is None:
        return unreadable_submission("it was not sealed" + ("" if rules.deadline is None else " by the deadline"))
    if rules.deadline is not None and seal.received > rules.deadline:
        return unreadable_submission(f"it was received at {format_timestamp(seal.received)}, after the deadline")
    if _file_hash(Path(source)) != seal.sha256:
        return unreadable_submission(f"it has changed since it was sealed at {format_timestamp(seal.sealed)}")
    return replace(read_submission(source, rules), provenance=f"submission, {seal}")


def _read_folder(folder: Path, rules: ContestRules, seals: Mapping[str, Seal] | None) -> dict[str, Submission]:
    """Read every file in the folder. A file that was sealed and has since gone is listed as rejected."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the submissions, a file each.")
    paths = _folder_contents(folder)
    submissions = []
    for path in paths:
        reason = _why_not_readable(path)
        submissions.append(unreadable_submission(reason) if reason else _read_if_sealed(path, rules, seals))
    gone = [Path(name) for name in sorted(set(seals or ()) - set(map(_file_name, paths)))]
    submissions += [unreadable_submission("it was sealed, but is not in the folder")] * len(gone)
    return dict(zip(_distinct_names([(path.stem, path.name) for path in paths + gone]), submissions, strict=True))


def read_entrants(
    submissions: str | PathLike[str] | Mapping[str, SubmissionSource],
    rules: ContestRules,
    seals: Mapping[str, Seal] | None = None,
) -> dict[str, Submission]:
    """Read a folder of submissions, or a mapping of names to submissions. The result is keyed by entrant."""
    if isinstance(submissions, Mapping):
        names = _distinct_names([(str(name), str(name)) for name in submissions])
        read = [_read_if_sealed(existing_source(source), rules, seals) for source in submissions.values()]
        found = dict(zip(names, read, strict=True))
    else:
        found = _read_folder(Path(submissions).expanduser(), rules, seals)
    if not found:
        raise InputError("there are no submissions. Put a file for each entrant in the folder, as NAME.csv.")
    return found
