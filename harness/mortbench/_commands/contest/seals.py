"""``seals.json`` in the pack: the hash and time of each file that was entered.

Who has entered, under names that are plain text and can never be a baseline's.

`seal_submissions`: recording what was entered, and when.
"""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path

import pandas as pd
from pydantic import AwareDatetime, Field

from mortbench._commands.contest import pack as moments
from mortbench._commands.contest.pack import SHA256, ContestRules, Moment, Pack, read_pack, shown
from mortbench._commands.contest.submissions import (
    SUFFIXES,
    Source,
    Submission,
    Validator,
    existing,
    read_submission,
    unreadable,
)
from mortbench._support.errors import InputError
from mortbench._support.files import FileKind, Record, write_atomically
from mortbench._support.messages import listed, log

SEALS_FILE = "seals.json"
SEALS = FileKind("contest seals", 1, "Use the file that 'mortbench contest seal' wrote, unchanged.")


class Seal(Record):
    """``sealed`` is by the organiser's clock. ``received`` is the same, unless the organiser stated an earlier time."""

    file: str
    sha256: str = Field(pattern=SHA256)
    received: AwareDatetime
    sealed: AwareDatetime

    def __str__(self) -> str:
        later = "" if self.sealed == self.received else f", sealed {shown(self.sealed)}"
        return f"SHA-256 {self.sha256}, received {shown(self.received)}{later}"


class Seals(Record):
    """Every seal in the order it was made, for the contest that has this ``commitment``."""

    commitment: str = Field(pattern=SHA256)
    seals: list[Seal]

    @property
    def current(self) -> dict[str, Seal]:
        """Each file's last seal, which is the one that counts."""
        return {seal.file: seal for seal in self.seals}


def file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def read_seals(folder: Path, pack: Pack) -> Seals | None:
    """The pack's seals, or None if nothing has been sealed."""
    path = folder / SEALS_FILE
    if not path.exists():
        return None
    seals = SEALS.read(path, Seals)
    if seals.commitment != pack.commitment:
        raise InputError(f"{path} holds the seals of another contest, or of other rules. Put it back in its own pack.")
    return seals


def seals_in_force(folder: Path, pack: Pack) -> dict[str, Seal] | None:
    """The seals that count, or None for a contest that goes without."""
    deadline, record = pack.rules.deadline, read_seals(folder, pack)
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


BASELINE_PREFIX = "baseline/"  # no entrant's name has a slash
_LONGEST_NAME = 80


def _is_deceptive(character: str) -> bool:
    """Whether it is invisible, acts on the text around it, or passes for a slash."""
    slash = re.search("SLASH|SOLIDUS|DIAGONAL", unicodedata.name(character, ""))
    return bool(slash) or unicodedata.category(character).startswith("C")


def _plain_name(name: str) -> str:
    spaced = " ".join(unicodedata.normalize("NFC", name).split())[:_LONGEST_NAME]
    return "".join("?" if _is_deceptive(character) else character for character in spaced).strip() or "?"


def _distinct_names(choices: list[tuple[str, str]]) -> list[str]:
    """The short name of each, or where two would share it, the full one. Nobody can displace a rival."""
    shared = Counter(_plain_name(short) for short, _ in choices)
    names: dict[str, None] = {}
    for short, full in choices:
        name = wanted = _plain_name(short if shared[_plain_name(short)] == 1 else full)
        number = 1
        while name in names:
            name = f"{wanted} ({(number := number + 1)})"
        names[name] = None
    return list(names)


def file_name(path: Path) -> str:
    """The name under which a file is sealed: the same on every system, whichever way it stores accents."""
    return unicodedata.normalize("NFC", path.name).encode(errors="backslashreplace").decode()


def _is_clutter(path: Path) -> bool:
    """Whether it is a spreadsheet's lock, a Mac's side file, or hidden and no table, as ``.gitkeep`` is."""
    is_table = path.name.lower().endswith(SUFFIXES)
    return path.name.startswith(("~$", "._")) or (path.name.startswith(".") and not is_table)


def folder_contents(folder: Path) -> list[Path]:
    """All that anyone could have meant as a submission. The rest is named in a warning."""
    paths = sorted(folder.iterdir())
    if clutter := [_plain_name(path.name) for path in paths if _is_clutter(path)]:
        log.warning("left out, as hidden or temporary: %s", listed(clutter, len(clutter)))
    return [path for path in paths if not _is_clutter(path)]


def obstacle(path: Path) -> str:
    """Why something in the folder of submissions is not read, if it is not."""
    if path.is_symlink():  # it could point at the truth, or at a rival's file
        return "it is a link; put the file itself in the folder"
    if not path.is_file():
        return "it is not a file; put each submission directly in the folder"
    return "it is a hidden file; take the dot off the start of its name" if path.name.startswith(".") else ""


def _read_sealed(source: Source, rules: ContestRules, seals: Mapping[str, Seal] | None) -> Submission:
    if seals is None:
        return read_submission(source, rules)
    if isinstance(source, pd.DataFrame):
        return unreadable("this contest takes sealed files only, and it is a DataFrame")
    if (seal := seals.get(file_name(Path(source)))) is None:
        return unreadable("it was not sealed" + ("" if rules.deadline is None else " by the deadline"))
    if rules.deadline is not None and seal.received > rules.deadline:
        return unreadable(f"it was received at {shown(seal.received)}, after the deadline")
    if file_hash(Path(source)) != seal.sha256:
        return unreadable(f"it has changed since it was sealed at {shown(seal.sealed)}")
    return replace(read_submission(source, rules), provenance=f"submission, {seal}")


def _from_folder(folder: Path, rules: ContestRules, seals: Mapping[str, Seal] | None) -> dict[str, Submission]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the submissions, a file each.")
    paths = folder_contents(folder)
    found = [unreadable(why) if (why := obstacle(path)) else _read_sealed(path, rules, seals) for path in paths]
    gone = [Path(name) for name in sorted(set(seals or ()) - set(map(file_name, paths)))]
    found += [unreadable("it was sealed, but is not in the folder")] * len(gone)
    return dict(zip(_distinct_names([(path.stem, path.name) for path in paths + gone]), found, strict=True))


def read_entrants(
    submissions: str | PathLike[str] | Mapping[str, Source],
    rules: ContestRules,
    seals: Mapping[str, Seal] | None = None,
) -> dict[str, Submission]:
    """Every file in a folder, or names mapped to files and tables. With ``seals``, only what matches them is read."""
    if isinstance(submissions, Mapping):
        names = _distinct_names([(str(name), str(name)) for name in submissions])
        read = [_read_sealed(existing(source), rules, seals) for source in submissions.values()]
        found = dict(zip(names, read, strict=True))
    else:
        found = _from_folder(Path(submissions).expanduser(), rules, seals)
    if not found:
        raise InputError("there are no submissions. Put a file for each entrant in the folder, as NAME.csv.")
    return found


LATE = "late"


def _files(sources: Sequence[str | PathLike[str]]) -> Iterator[Path]:
    for source in (Path(each).expanduser() for each in sources):
        if not source.exists():
            raise InputError(f"{source}: there is no such file or folder. Give submissions, or the folder of them.")
        for path in folder_contents(source) if source.is_dir() else [source]:
            if reason := obstacle(path):
                log.warning("%s is not sealed: %s", file_name(path), reason)
            else:
                yield path


def _by_name(sources: Sequence[str | PathLike[str]]) -> dict[str, Path]:
    paths = list(dict.fromkeys(_files(sources)))
    if not paths:
        raise InputError("there is nothing to seal. Put a file for each entrant in the folder, as NAME.csv.")
    if twice := [name for name, times in Counter(map(file_name, paths)).items() if times > 1]:
        raise InputError(f"two files are called {twice[0]}, and seals are recorded by name. Rename one.")
    return {file_name(path): path for path in paths}


def _received(given: Moment | None, now: datetime) -> datetime:
    if given is None:
        return now
    stated = moments.parse_moment(given, "received")
    if stated.date() > now.date():
        raise InputError(f"received is {moments.shown(stated)}, which is in the future. Give when the files arrived.")
    return min(stated, now)  # today's date stands for a second that has not come yet


def _status(seal: Seal, earlier: Seal | None, deadline: datetime | None) -> str:
    if earlier is not None and earlier.sha256 == seal.sha256:
        return "unchanged"
    if deadline is not None and seal.received > deadline:
        return LATE
    return "sealed" if earlier is None else "replaced"


def seal_submissions(
    submissions: str | PathLike[str],
    *more: str | PathLike[str],
    pack: str | PathLike[str],
    received: Moment | None = None,
) -> pd.DataFrame:
    """Record each new or changed submission's hash and time in the pack. From then on, only sealed files are scored.

    Args:
        submissions: A file, or a folder with a file an entrant.
        more: Further files or folders.
        pack: The contest's public folder, which gets ``seals.json``.
        received: When the files arrived, if that was before now, as in ``2030-12-31T17:00+01:00``.

    Returns:
        A row a file: ``file, status, received, sha256``. The status is sealed, replaced, unchanged or late. A late file
        is not recorded.
    """
    folder, now = Path(pack).expanduser(), moments.now()
    opened, arrival = read_pack(folder), _received(received, now)
    files = _by_name([submissions, *more])
    record = read_seals(folder, opened) or Seals(commitment=opened.commitment, seals=[])
    current, added, rows = record.current, [], []
    for name, path in files.items():
        seal = Seal(file=name, sha256=file_hash(path), received=arrival, sealed=now)
        status = _status(seal, current.get(name), opened.rules.deadline)
        if status == "unchanged":
            seal = current[name]
        elif status != LATE:
            added.append(seal)
        rows.append((name, status, moments.shown(seal.received), seal.sha256))
    if added:
        validator = Validator(folder)
        for seal in added:
            if validator.checked(files[seal.file]).problems:
                log.warning("%s is not valid; 'mortbench contest validate' says why", seal.file)
        write_atomically(folder / SEALS_FILE, SEALS.text(record.model_copy(update={"seals": record.seals + added})))
    return pd.DataFrame(rows, columns=["file", "status", "received", "sha256"])
