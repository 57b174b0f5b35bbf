"""`download`: fetch a publisher's files into a folder that ``--data`` reads. Nothing else in mortbench uses the web."""

import csv
import getpass
import gzip
import hashlib
import html
import io
import os
import re
import sys
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

import requests
import urllib3

from mortbench._data.countries import same_place
from mortbench._suites.keywords import as_list
from mortbench._support.errors import Failure, InputError, check_choice, unknown
from mortbench._support.files import FileKind, Record, check_writable, write_together
from mortbench._support.messages import Progress, count, listed, log
from mortbench._support.version import __version__

Publisher = Literal["un", "eurostat", "hmd"]

_ADDRESSES = {
    "un": "https://population.un.org/wpp/assets/Excel%20Files/1_Indicator%20(Standard)/CSV_FILES",
    "eurostat": "https://ec.europa.eu/eurostat/api/dissemination",
    "hmd": "https://www.mortality.org",
}
_BY_HAND = {
    "un": "the CSV file of life tables, or those of deaths and exposure by single age, from population.un.org/wpp",
    "eurostat": "the datasets demo_magec and demo_pjan, as TSV, from ec.europa.eu/eurostat/databrowser",
    "hmd": "each country's Deaths_1x1.txt and Exposures_1x1.txt from www.mortality.org, with a subfolder for each",
}
_UN_LIFE_TABLES = "WPP2024_Life_Table_Abridged_Medium_1950-2023.csv.gz"
_UN_COUNTS = [f"WPP2024_{kind}BySingleAgeSex_Medium_1950-2023.csv.gz" for kind in ("Deaths", "PopulationExposure")]
_KNOWN_HASHES = {_UN_LIFE_TABLES: "3d6e82f23023b5f20e1c190752758f637599974fdcac02d38b94c80c4081f982"}
_PLACE_COLUMNS = ("Location", "ISO3_code", "ISO2_code", "geo\\TIME_PERIOD")
_HMD_BOARD_COUNTRIES = "AUS BEL CAN CHE GBR HKG HUN ISL ITA JPN NOR POL SWE TWN USA"
_HMD_CODES = """AUS AUT BEL BGR BLR CAN CHE CHL CZE DEUTE DEUTNP DEUTW DNK ESP EST FIN FRACNP FRATNP GBRCENW GBRTENW
GBR_NIR GBR_NP GBR_SCO GRC HKG HRV HUN IRL ISL ISR ITA JPN KOR LTU LUX LVA NLD NOR NZL_MA NZL_NM NZL_NP POL PRT RUS SVK
SVN SWE TWN UKR USA"""
_THIS_MACHINE = ("127.0.0.1", "::1", "localhost")

_RETRY_SECONDS = (2, 5, 15)
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_TIMEOUT_SECONDS = (20, 180)  # The first is to connect, and the second is for each piece of the answer.
_POLL_SECONDS, _MOST_POLLS = 10, 180
_MEGABYTE, _MOST_MEGABYTES = 2**20, 1024

_RECORD_NAME = "download.json"
_RECORD_FORMAT = FileKind("download record", 1, "Download into a new folder.")


class SavedFile(Record):
    """Where a file came from. The two hashes differ if only some ``countries`` were kept of it."""

    name: str
    address: str
    date: str
    sha256: str
    published_sha256: str
    countries: list[str]


class DownloadRecord(Record):
    """The content of the file that lies beside the data."""

    source: str
    files: list[SavedFile]


def _body(response: requests.Response, name: str) -> bytes:
    """Read the bytes as they were sent, since a server may call a .gz file's own compression an encoding."""
    size, pieces = response.headers.get("Content-Length", ""), []
    with Progress(int(size) // _MEGABYTE + 1 if size.isdecimal() else None, f"MB of {name}") as progress:
        for piece in progress.over(response.raw.stream(_MEGABYTE, decode_content=False)):
            pieces.append(piece)
            if response.raw.tell() > _MOST_MEGABYTES * _MEGABYTE:
                raise Failure(f"{response.url} sends over {_MOST_MEGABYTES:,} MB, so it is not the file.")
    return b"".join(pieces)


def _get(session: requests.Session, address: str, name: str, *, may_be_absent: bool = False) -> bytes:
    """Fetch an address, and try again if the server is busy or the connection breaks."""
    for wait in (*_RETRY_SECONDS, None):
        try:
            with session.get(address, stream=True, timeout=_TIMEOUT_SECONDS) as response:
                if response.ok or (may_be_absent and response.status_code == 404):
                    return _body(response, name)
                problem = f"answered {response.status_code} {response.reason}"
                if response.status_code not in _BUSY_STATUSES:
                    raise Failure(f"{address} {problem}. The file may have moved, or may not exist.")
        except requests.exceptions.SSLError:
            raise Failure(f"{address} has no trusted certificate. Set REQUESTS_CA_BUNDLE to your network's.") from None
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            problem = f"could not be reached, or broke off ({type(error).__name__})"
        if wait is not None:
            log.info("%s %s; trying again in %g s", address, problem, wait)
            time.sleep(wait)
    raise Failure(f"{address} {problem}, in {len(_RETRY_SECONDS) + 1} tries. Try again later.")


def _lines(content: bytes, address: str) -> Iterator[str]:
    """Yield the lines of an answer, which may be compressed. Encoding them again gives back the same bytes."""
    stream = gzip.GzipFile(fileobj=io.BytesIO(content)) if content.startswith(b"\x1f\x8b") else io.BytesIO(content)
    try:
        with stream:
            yield from (line.decode(errors="surrogateescape") for line in stream)
    except (OSError, EOFError, zlib.error):
        raise Failure(f"{address} sent a damaged or incomplete file. Try again later.") from None


def _markup(content: bytes, address: str) -> str:
    """Return the text of an answer in HTML or XML, and nothing for a table."""
    first = next(filter(str.strip, _lines(content, address)), "")
    return "".join(_lines(content, address)) if first.lstrip("\ufeff \t").startswith("<") else ""


def _when_ready(session: requests.Session, base: str, job: str, name: str) -> bytes:
    """Wait for a request that Eurostat has queued, and fetch its result."""
    address = f"{base}/1.0/async/status/{job}"
    log.info("Eurostat is preparing %s, which can take some minutes", name)
    for _ in range(_MOST_POLLS):
        answer = _markup(_get(session, address, name), address)
        if re.search(r">\s*AVAILABLE\s*<", answer):
            return _get(session, f"{base}/1.0/async/data/{job}", name)
        if not re.search(r">\s*(SUBMITTED|PROCESSING)\s*<", answer):
            break
        time.sleep(_POLL_SECONDS)
    raise Failure(f"Eurostat queued the request for {name}, but did not deliver it. Try again later.")


def _fetch_table(session: requests.Session, base: str, address: str, name: str) -> bytes:
    """Fetch a file, and refuse a web page, or other content than the publisher is known to have frozen."""
    content = _get(session, address, name)
    if queued := re.search(r"queued>.*?\bid>\s*([\w-]+)", _markup(content, address), re.S):
        content = _when_ready(session, base, queued[1], name)
    if page := _markup(content, address):
        what = "a login page" if 'name="Password"' in page else "a web page"
        raise Failure(f"{address} answered with {what} instead of the file.")
    if name in _KNOWN_HASHES and (found := hashlib.sha256(content).hexdigest()) != _KNOWN_HASHES[name]:
        raise Failure(f"{address} sent a damaged or changed file: its SHA-256 is {found}, not {_KNOWN_HASHES[name]}.")
    return content


def _hmd_credentials() -> dict[str, str]:
    """Take the login from the environment, and ask for what is missing if someone is there to answer."""
    email, password = os.environ.get("HMD_EMAIL"), os.environ.get("HMD_PASSWORD")
    if not (email and password) and not ((sys.stdin and sys.stdin.isatty()) or "ipykernel" in sys.modules):
        raise InputError("HMD needs a login, which is free at www.mortality.org. Set HMD_EMAIL and HMD_PASSWORD.")
    # Neither answer is echoed, so that neither stays in a notebook's output.
    email = email or getpass.getpass("Email address for www.mortality.org (not shown): ")
    return {"Email": email.strip(), "Password": password or getpass.getpass("Password: ")}


def _log_in(session: requests.Session, base: str) -> None:
    """Log in to HMD, if the server has its form. The session then holds the cookie, in memory only."""
    address = f"{base}/Account/Login"
    page = _markup(_get(session, address, "the login page", may_be_absent=True), address)
    token = re.search(r"<input(?=[^>]*__RequestVerificationToken)[^>]*\bvalue=[\"']([^\"']*)", page)
    if token is None:
        return
    form = _hmd_credentials() | {"__RequestVerificationToken": html.unescape(token[1])}
    try:
        # A redirect could take the password to another host, and a second try could lock the account.
        answer = session.post(address, form, allow_redirects=False, timeout=_TIMEOUT_SECONDS)
    except requests.RequestException as error:
        raise Failure(f"{address} broke off during the login ({type(error).__name__}). Try again later.") from None
    if answer.status_code in (401, 403) or 'name="Password"' in answer.text:
        raise InputError("HMD refused the login. Check the email address and the password at www.mortality.org.")
    if answer.status_code not in (200, 302, 303):
        raise Failure(f"{address} answered the login with {answer.status_code} {answer.reason}. It may have moved.")


def _rows_of(countries: Sequence[str], content: bytes, address: str) -> bytes:
    """Check a table of the UN's or Eurostat's, and return it compressed, with only these countries' rows if any."""
    lines = _lines(content, address)

    def cells(line: str) -> list[str]:
        return next(csv.reader([line.replace("\t", ",").replace("\r", "")]), [])

    kept = [next(lines, "")]
    columns = [position for position, name in enumerate(cells(kept[0])) if name in _PLACE_COLUMNS]
    if not columns:
        raise Failure(f"{address} sent a file that has no column of countries.")
    present: set[str] = set()
    is_wanted = cache(lambda label: bool(label and same_place(label, countries)))
    with Progress(None, "checking the rows"):
        for line in lines:  # Reading to the end also checks the compressed file's own checksum.
            if countries and len(row := cells(line)) > columns[-1]:
                present.update(labels := [row[position] for position in columns])
                if any(map(is_wanted, labels)):
                    kept.append(line)
    for country in countries:
        if not same_place(country, present - {""}):
            raise InputError(unknown("country", country, present - {""}))
    if not countries and content.startswith(b"\x1f\x8b"):
        return content
    return gzip.compress("".join(kept).encode(errors="surrogateescape") if countries else content, 6, mtime=0)


def _hmd_code(country: str) -> str:
    """Find HMD's code for a country. One that HMD has added since this release is taken as it is written."""
    if found := same_place(country, _HMD_CODES.split()):
        return found[0]
    if not re.fullmatch(r"[A-Z]{3}[A-Z_]{0,5}", country):
        raise InputError(f"'{country}' is not known to be in HMD, whose codes are {', '.join(_HMD_CODES.split())}.")
    return country


def _paths_on_server(publisher: str, countries: Sequence[str], single_ages: bool) -> dict[str, str]:
    """Map the name of each file to save to its path below the publisher's address."""
    if publisher == "un":
        return {name: name for name in (_UN_COUNTS if single_ages else [_UN_LIFE_TABLES])}
    if publisher == "eurostat":
        codes = ["demo_magec", "demo_pjan"]
        return {f"estat_{code}.tsv.gz": f"sdmx/2.1/data/{code}?format=TSV&compressed=true" for code in codes}
    codes = list(map(_hmd_code, countries or _HMD_BOARD_COUNTRIES.split()))
    names = ("Deaths_1x1.txt", "Exposures_1x1.txt")
    return {f"{code}.{name}": f"File/GetDocument/hmd.v6/{code}/STATS/{name}" for code in codes for name in names}


def _base_address(publisher: str, mirror: str | None) -> str:
    base = (mirror or os.environ.get("MORTBENCH_MIRROR") or _ADDRESSES[publisher]).rstrip("/")
    # The address is printed and recorded, so it may hold no password or token.
    if not re.fullmatch(r"https?://([\w.-]+|\[[\da-fA-F:]+\])(:\d+)?(/[^?#\s]*)?", base):
        raise InputError("give --mirror or MORTBENCH_MIRROR a plain address, as in https://HOST/FOLDER, with no login.")
    return base


def _earlier_files(folder: Path, source: str, names: Iterable[str]) -> dict[str, SavedFile]:
    """Return what was downloaded into the folder before, and refuse one in which anything would be lost or mixed."""
    path = folder / _RECORD_NAME
    check_writable(path, "--out")
    record = _RECORD_FORMAT.read(path, DownloadRecord) if path.exists() else DownloadRecord(source=source, files=[])
    earlier = {file.name: file for file in record.files if (folder / file.name).is_file()}
    if earlier and record.source != source:
        raise InputError(f"{folder} holds the download '{record.source}'. Give this one another --out.")
    for file in (folder / name for name in names if (folder / name).exists()):
        if file.name not in earlier or hashlib.sha256(file.read_bytes()).hexdigest() != earlier[file.name].sha256:
            raise InputError(f"{file} is not as a download left it, so it is not replaced. Move it, or change --out.")
    return earlier


def _fetch_all(
    publisher: str, base: str, paths: dict[str, str], countries: list[str]
) -> Iterator[tuple[SavedFile, bytes]]:
    """Fetch and check each file, and yield its record with the content to save."""
    with requests.Session() as session:
        session.headers.update({"User-Agent": f"mortbench/{__version__}", "Accept-Encoding": "identity"})
        is_local = urlsplit(base).hostname in _THIS_MACHINE
        session.trust_env = not is_local  # A proxy must not see a login that is meant for this machine.
        if publisher == "hmd" and (is_local or base == _ADDRESSES["hmd"]):  # No other host is sent the login.
            _log_in(session, base)
        for name, path in paths.items():
            log.info("fetching %s", name)
            address = f"{base}/{path}"
            published = _fetch_table(session, base, address, name)
            if publisher != "hmd":
                content = _rows_of(countries, published, address)
            elif not re.search(r"^\s*Year\s+Age\b", text := "".join(_lines(published, address)), re.M):
                raise Failure(f"{address} sent a file that has no columns of years and ages.")
            else:
                content = text.encode(errors="surrogateescape")
            saved = SavedFile(
                name=name,
                address=address,
                date=datetime.now(UTC).isoformat(timespec="seconds"),
                sha256=hashlib.sha256(content).hexdigest(),
                published_sha256=hashlib.sha256(published).hexdigest(),
                countries=countries,
            )
            yield saved, content


def download(
    publisher: Publisher,
    *countries: str | Sequence[str],
    out: str | PathLike[str],
    single_ages: bool = False,
    mirror: str | None = None,
) -> Path:
    """Fetch a publisher's files, ready to be read as data. Either all of them are saved, or none.

    HMD's login comes from the environment variables ``HMD_EMAIL`` and ``HMD_PASSWORD``, or else from a prompt.

    Args:
        publisher: ``un`` for the World Population Prospects 2024, ``eurostat``, or ``hmd``.
        countries: Names or codes, such as Sweden or SWE. By default all, or the HMD boards' fifteen.
        out: The folder. Countries that were downloaded into it before stay.
        single_ages: For the UN, fetch deaths and exposures by single age, instead of rates by age group.
        mirror: An address to use instead of the publisher's. By default the variable ``MORTBENCH_MIRROR``, if set.

    Returns:
        The folder, in which ``download.json`` records each file's address, date and hash.
    """
    check_choice("publisher", publisher, Publisher)
    if single_ages and publisher != "un":
        raise InputError(f"--single-ages is for the UN, as the files of {publisher} always have them. Drop it.")
    chosen = [str(each).strip() for one in countries for each in as_list(one)]
    base, paths = _base_address(publisher, mirror), _paths_on_server(publisher, chosen, single_ages)
    folder, source = Path(out).expanduser(), f"{publisher} --single-ages" if single_ages else publisher
    files = _earlier_files(folder, source, paths)
    # One file of the UN's or Eurostat's holds many countries, so it is cut to the earlier ones as well as the new.
    choices = [chosen, *(file.countries for file in files.values())]
    kept = sorted({each for choice in choices for each in choice}) if publisher != "hmd" and all(choices) else []
    try:
        fetched = list(_fetch_all(publisher, base, paths, kept))
    except (InputError, Failure) as error:
        raise type(error)(f"{error} Nothing was saved. To do it by hand, save {_BY_HAND[publisher]}.") from None
    files |= {file.name: file for file, _ in fetched}
    record = _RECORD_FORMAT.text(DownloadRecord(source=source, files=list(files.values())))
    write_together({folder / file.name: content for file, content in fetched} | {folder / _RECORD_NAME: record})
    cut_to = f" of {listed(kept)}" if kept else ""
    log.info("wrote %s%s. Use --data %s", count(len(fetched), "file"), cut_to, folder)
    return folder
