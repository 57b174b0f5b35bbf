import re
import zipfile

import pytest

import mortbench as mb
from mortbench._data.sources import load
from mortbench._plugins.registry import Registry
from support import denmark, made_up, mortbench

TABLE = "population,sex,year,age,rate\n{0},male,2000,60,0.01\n{0},male,2001,60,0.02\n"
PLUGIN = '''
import mortbench as mb

class Tiny:
    """One rate."""

    def __init__(self, *, scale: float = 1):
        self.scale = scale

    def recognises(self, path):
        return path.read_text().startswith(("TINY", "population"))

    def read(self, paths):
        rate = float(paths[0].read_text().split()[-1].split(",")[-1]) * self.scale
        return mb.Dataset([mb.Surface(population="Tiny", sex="total", ages=[0], years=[2000], rates=[[rate]])])

@mb.hookimpl
def mortbench_readers():
    return {"tiny": Tiny}
'''


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "north").mkdir()
    for name in ("north/a.csv", "north/b.csv", "south_c.csv", "south_d.csv"):
        (tmp_path / name).write_text(TABLE.format(name[-5]))
    (tmp_path / "tiny.py").write_text(PLUGIN)


def summary(*sources, **options):
    return [(each.name, [surface.population for surface in each]) for each in load(sources, Registry(), options)]


def test_a_dataset_for_each_name_and_folder_and_one_for_loose_files():
    assert summary("south_c.csv", "denmark", "north", "south_d.csv", "north", denmark()) == [
        ("denmark", ["DNK", "DNK"]),
        ("north", ["a", "b"]),
        ("south", ["c", "d"]),
        ("data", ["DNK"]),
    ]


def test_names_do_not_depend_on_the_path_and_never_collide(tmp_path, monkeypatch):
    assert summary(tmp_path / "south_c.csv") == summary("south_c.csv") == [("south_c", ["c"])]
    assert [name for name, _ in summary("north", "south_c.csv", name="mine")] == ["mine", "mine-2"]
    monkeypatch.chdir("north")
    assert summary(".") == [("north", ["a", "b"])]


def test_other_files_in_a_folder_are_named(tmp_path):
    (tmp_path / "north" / "README.md").write_text("About the north.\n")
    (tmp_path / "north" / ".DS_Store").write_bytes(b"\0\1")
    assert mb.read("north").notes == ("left out, as not mortality data: README.md",)


def test_messages_name_the_member_of_an_archive(tmp_path):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("in/a.csv", TABLE.format("a").replace("0.02", "-1"))
    with pytest.raises(mb.InputError, match=r"^a\.zip/in/a\.csv, line 3"):
        mb.read("a.zip")
    (tmp_path / "a.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:-30])
    with pytest.raises(mb.InputError, match=r"a\.zip is damaged, truncated"):
        mb.read("a.zip")


def test_an_archive_stays_inside_its_folder_and_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("mortbench._data.files._ALWAYS_UNPACKED", 2**16)
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../outside.csv", TABLE.format("x"))
        archive.writestr("a.csv", TABLE.format("a"))
    assert summary("a.zip") == [("a", ["a"])]
    assert not (tmp_path / "outside.csv").exists()
    with zipfile.ZipFile("a.zip", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.csv", "0" * 2**22)
    with pytest.raises(mb.InputError, match="unpacks to more than"):
        mb.read("a.zip")


def test_someone_elses_reader_comes_first_and_gets_its_options(tmp_path):
    (tmp_path / "x.tiny").write_text("TINY 0.25")
    assert mb.read("x.tiny", plugins="tiny.py", scale="2")[0].rates.item() == 0.5
    assert mb.read("south_c.csv", plugins=["tiny.py"])[0].population == "Tiny"
    assert mb.read("south_c.csv", plugins=["tiny.py"], reader="table")[0].population == "c"
    (tmp_path / "x.tiny").write_text("TINY none")
    with pytest.raises(mb.InputError, match=r"the reader tiny failed on x\.tiny \(ValueError"):
        mb.read("x.tiny", plugins="tiny.py")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("denmrk", {}, "Did you mean 'denmark'"),
        ("south_e.csv", {}, r"Did you mean 'south_.\.csv'"),
        ("", {}, "no such file"),
        ("hmd", {}, "Download such files into a folder"),
        ("https://example.org/a.csv", {}, "only local files"),
        (7, {}, "data cannot be"),
        ("south_c.csv", {"exposre": "E"}, "Did you mean 'exposure'"),
        ("south_c.csv", {"reader": "hdm"}, "Did you mean 'hmd'"),
        ("south_c.csv", {"revision": "2024"}, "revision has no effect"),
        ("usa", {"per": "1000"}, "per has no effect"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read(source, **options)


@pytest.mark.parametrize("command", ["data", "fit -m lc", "forecast -m lc+rwd", "run -m naive"])
def test_a_guess_is_a_warning_in_every_command(tmp_path, command):
    table = made_up().to_frame().pivot(index="age", columns="year", values="rate")
    table.to_csv(tmp_path / "table.csv")
    done = mortbench(*command.split(), "--data", tmp_path / "table.csv")
    assert re.search(r"(warning: table|Check): table.csv does not say what it holds", done.stdout + done.stderr)
    assert "Nothing looks wrong" not in done.stdout


def test_a_guess_at_a_decimal_mark_is_among_the_warnings(tmp_path):
    (tmp_path / "a.csv").write_text("year;age;deaths;exposure\n2000;60;9;987\n2000;61;12;1.234\n2001;60;9;900\n")
    assert "a.csv: 1.234 on line 3 was read as 1234" in mb.describe(tmp_path / "a.csv").warnings[0]


def test_a_run_leaves_out_sums_of_other_populations_unless_they_are_named():
    parts = [made_up(name, seed=seed).to_frame().drop(columns="rate") for seed, name in enumerate(["Ahr", "Mu"])]
    whole = parts[0].assign(
        population="Both", **{name: parts[0][name] + parts[1][name] for name in ("deaths", "exposure")}
    )
    data = mb.read([*parts, whole, parts[0].assign(population="EU27_2020")])
    assert data.sums == {"Both", "EU27_2020"}
    assert set(mb.run(data=data, model="naive").scores.population) == {"Ahr", "Mu"}
    assert set(mb.run(data=data, model="naive", population=["Both", "Mu"]).scores.population) == {"Both", "Mu"}
