"""Device and wiring files as people save them."""

import pytest

from qiskit_epoc import Device, EpocError, Wiring

from reference import EXAMPLES

KINDS = pytest.mark.parametrize(
    ("kind", "name"), [(Device, "two_transmons.toml"), (Wiring, "wiring.toml")]
)


@KINDS
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_it_reads_as_the_clean_file(tmp_path, kind, name, encoding, ending):
    text = "# Zoë's lab\n" + (EXAMPLES / name).read_text("utf-8").replace(" = ", "\xa0= ", 1)
    text = text.replace("\xa0", " ") if encoding == "cp1252" else text
    (path := tmp_path / "My Lab.TOML").write_bytes(text.replace("\n", ending).encode(encoding))
    kind.load(path).save(tmp_path / "read.toml")
    kind.load(EXAMPLES / name).save(tmp_path / "clean.toml")
    assert (tmp_path / "read.toml").read_bytes() == (tmp_path / "clean.toml").read_bytes()


@pytest.mark.parametrize("kind", [Device, Wiring])
@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "empty"), (b'version = "1"', "whole number"), ('name = "表a"'.encode("cp932"), "UTF-8")],
)
def test_a_doubtful_file_is_refused(tmp_path, kind, data, message):
    (path := tmp_path / "lab.toml").write_bytes(data)
    with pytest.raises(EpocError, match=message):
        kind.load(path)
