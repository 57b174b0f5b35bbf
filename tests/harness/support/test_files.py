import errno
import os

import pytest

from mortbench._support.files import atomic_path, write_atomically

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and pipes")


@pytest.mark.parametrize(("content", "expected"), [("Österreich\n", b"\xc3\x96sterreich\n"), (b"\0\xff", b"\0\xff")])
def test_text_and_bytes_are_written_as_given_into_a_new_folder(tmp_path, content, expected):
    write_atomically(tmp_path / "new" / "file", content)
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == [expected]


def test_a_full_disk_leaves_the_earlier_file_and_names_it(tmp_path):
    path = tmp_path / "tables.xlsx"
    path.write_text("earlier")
    with pytest.raises(OSError, match="No space") as caught, atomic_path(path) as draft:
        assert draft.suffix == ".xlsx"
        draft.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(path))
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


@posix_only
def test_a_private_file_is_private_from_its_first_byte(tmp_path):
    with atomic_path(tmp_path / "truth.json", private=True) as draft:
        assert draft.stat().st_mode & 0o077 == 0
    assert (tmp_path / "truth.json").stat().st_mode & 0o077 == 0


@posix_only
def test_a_link_and_a_pipe_are_written_through_and_not_replaced(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(tmp_path / "real")
    write_atomically(link, "text")
    assert link.is_symlink() and (tmp_path / "real").read_text() == "text"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, "text")
        assert reader.read() == b"text"
