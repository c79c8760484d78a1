import os
import stat

import pytest

from pyomo_dw.model.files.saving import replacing, save_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("before", [0o600, 0o664])
def test_a_file_keeps_its_permissions_and_a_new_one_heeds_the_umask(tmp_path, before):
    plain, path = tmp_path / "plain", tmp_path / "saved"
    plain.touch()
    save_text(path, "old")
    assert mode(path) == mode(plain)
    path.chmod(before)
    save_text(path, "new")
    assert (mode(path), path.read_text()) == (before, "new")


@posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_stay_links(tmp_path, link):
    (path := tmp_path / "real").write_text("old")
    link(path, tmp_path / "other")
    save_text(tmp_path / "other", "new")
    assert path.read_text() == "new"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "saved").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("saved", "old")]
