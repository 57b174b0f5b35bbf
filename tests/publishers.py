"""A server on loopback that imitates the UN, Eurostat and HMD, with the made-up country Mu under several names."""

import gzip
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from made_up_office import AGES, SEXES, YEARS, deaths, people, text, true_rate

EMAIL, PASSWORD = "actuary@example.org", "pä ss&word=1"
LIFE_TABLES = "/WPP2024_Life_Table_Abridged_Medium_1950-2023.csv.gz"
LOGIN_PAGE = b"""
<!DOCTYPE html><html><form method="post"><input name="Email"><input type="password" name="Password">
<input name="__RequestVerificationToken" type="hidden" value="to&#x2B;ken" /></form></html>"""
UN_PLACES = [("Egypt", "EGY"), ("Ecuador", "ECU"), ("Türkiye", "TUR"), ('"China, Hong Kong SAR"', "HKG")]
HMD_CODES = ["AUS", "BEL", "CAN", "CHE", "GBR_NP", "HKG", "HUN", "ISL", "ITA", "JPN", "NOR", "POL", "SWE", "TWN", "USA"]


def un_file(columns, rows):
    lines = [f"\ufeffSortOrder,LocID,ISO3_code,ISO2_code,LocTypeName,Location,Variant,Time,AgeGrp,{columns}"]
    for number, (name, code) in enumerate(UN_PLACES):
        place = [number, number, code, code[:2], "Country/Area", name, "Medium"]
        lines += [[*place, year, *row] for year in YEARS for row in rows(year)]
    return gzip.compress(text(lines).encode(), mtime=0)


def un_counts(prefix, measure):
    def rows(year):
        return ([f"{age}{'+' * (age == 100)}", *(measure(sex, year, age) / 1000 for sex in SEXES)] for age in AGES)

    return un_file(f"{prefix}Female,{prefix}Male", rows)


def un_life_tables():
    groups = {0: "0", 1: "1-4", **{age: f"{age}-{age + 4}" for age in range(5, 100, 5)}, 100: "100+"}
    return un_file(
        "Sex,mx",
        lambda year: ([groups[age], sex.title(), true_rate(sex, year, age)] for sex in SEXES for age in groups),
    )


def eurostat_file(measure):
    codes = ["Y_LT1", *(f"Y{age}" for age in range(1, 100)), "Y_OPEN"]
    lines = [["freq,unit,sex,age,geo\\TIME_PERIOD", *(f"{year} " for year in YEARS)]]
    for geo in ("AT", "DE", "SE"):
        for sex in SEXES:
            key = f"A,NR,{sex[0].upper()},{{}},{geo}"
            lines += [[key.format(codes[age]), *(f"{measure(sex, year, age)} " for year in YEARS)] for age in AGES]
    return gzip.compress(text(lines, "\t").encode(), mtime=0)


def hmd_file(code, kind, measure):
    lines = [f"Land {code}, {kind} (period 1x1), \tLast modified: 01 Jan 2024", "", "  Year  Age  Female  Male  Total"]
    for year in YEARS:
        for age in AGES:
            counts = [measure(sex, year, age) for sex in SEXES]
            lines.append(["", year, f"{age}{'+' * (age == 100)}", *counts, sum(counts)])
    return text(lines, "  ").encode()


@cache
def published():
    """Each file, by its path on the server."""
    files = {
        LIFE_TABLES: un_life_tables(),
        "/WPP2024_DeathsBySingleAgeSex_Medium_1950-2023.csv.gz": un_counts("Death", deaths),
        "/WPP2024_PopulationExposureBySingleAgeSex_Medium_1950-2023.csv.gz": un_counts("Pop", people),
        "/sdmx/2.1/data/demo_magec?format=TSV&compressed=true": eurostat_file(deaths),
        "/sdmx/2.1/data/demo_pjan?format=TSV&compressed=true": eurostat_file(people),
    }
    for code in HMD_CODES:
        files[f"/File/GetDocument/hmd.v6/{code}/STATS/Deaths_1x1.txt"] = hmd_file(code, "Deaths", deaths)
        files[f"/File/GetDocument/hmd.v6/{code}/STATS/Exposures_1x1.txt"] = hmd_file(code, "Exposure to risk", people)
    return files


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def usual_answer(self, form):
        cookies = self.headers.get("Cookie", "")
        if self.path == "/Account/Login" and self.server.needs_login:
            expected = {"Email": [EMAIL], "Password": [PASSWORD], "__RequestVerificationToken": ["to+ken"]}
            if form == expected and "form=1" in cookies:
                return 302, b"", {"Location": "/", "Set-Cookie": "member=1; Path=/"}
            return 200, LOGIN_PAGE, {"Set-Cookie": "form=1; Path=/"}
        if self.path.startswith("/File/") and self.server.needs_login and "member=1" not in cookies:
            return 302, b"", {"Location": "/Account/Login"}
        return (200, published()[self.path]) if self.path in published() else (404, b"<html>Not found</html>")

    def do_GET(self):
        form = parse_qs(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
        self.server.requests.append((self.command, self.path))
        for words, answers in self.server.next_answers.items():
            if answers and words in f"{self.command} {self.path}":
                return self.answer(*answers.pop(0))
        return self.answer(*self.usual_answer(form))

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def publishers():
    """Start a server. `next_answers` maps part of a request line to answers that come before the usual one."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.next_answers, server.needs_login = [], {}, True
        thread = threading.Thread(target=server.serve_forever, args=[0.005])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
