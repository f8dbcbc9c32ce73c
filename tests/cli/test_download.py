"""Every test here talks to a server of its own on the loopback interface."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from creativenet.cli.commands.download import public_sets
from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.files import file_sha256
from creativenet.recordings.datasets.physionet import Eegmat
from creativenet.recordings.layouts import find_study
from creativenet.recordings.study import DataSettings
from creativenet.settings import parse

FILES = {"Subject03_1.edf": b"rest" * 50_000, "Subject03_2.edf": b"sums" * 50_000}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.lstrip("/")
        self.server.asked.append(name)
        fault = self.server.fault if name.endswith("_2.edf") else None
        self.send_response(404 if fault == "absent" else 200)
        self.send_header("Content-Length", str(len(FILES[name])))
        self.end_headers()
        self.wfile.write(
            {"cut": FILES[name][:999], "changed": FILES[name].upper(), "absent": b""}.get(fault, FILES[name])
        )

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "cache"))
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(Eegmat, "checksums", lambda self, subject: checksums)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.fault = [], None
        server.words = [
            f"data.dataset.url=http://127.0.0.1:{server.server_port}",
            "data.subjects=[Subject03]",
        ]
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def study(server, *words):
    return find_study(
        parse(DataSettings, compose("train", ["data=eegmat", *server.words, *words])["data"], "data")
    )


def test_a_study_without_a_root_is_downloaded_once(server):
    assert [file.label for file in study(server).files] == ["rest", "arithmetic"]
    assert main(["download", "eegmat", *server.words]) == 0
    assert contents(study(server).root) == FILES
    assert server.asked == list(FILES)


@pytest.mark.parametrize(
    ("fault", "cause"), [("cut", "connection failed"), ("changed", "checksum"), ("absent", "404")]
)
def test_a_failed_download_leaves_only_whole_files_and_resumes(server, tmp_path, capsys, fault, cause):
    command = ["download", "eegmat", *server.words, f"data.root={tmp_path / 'copy'}"]
    server.fault = fault
    assert main(command) == 2
    assert cause in capsys.readouterr().err
    assert list(contents(tmp_path / "copy")) == ["Subject03_1.edf"]
    server.fault = None
    assert main(command) == 0
    assert contents(tmp_path / "copy") == FILES
    assert server.asked.count("Subject03_1.edf") == 1


def test_a_changed_file_is_mended_in_the_cache_but_never_in_the_users_folder(server, tmp_path, capsys):
    cached = study(server).files[0].path
    for path in (cached, tmp_path / cached.name):
        path.write_bytes(b"mine")
    assert main(["download", "eegmat", *server.words]) == 0
    assert cached.read_bytes() == FILES[cached.name]
    assert main(["download", "eegmat", *server.words, f"data.root={tmp_path}"]) == 2
    assert "differs from the published file" in capsys.readouterr().err
    assert (tmp_path / cached.name).read_bytes() == b"mine"


def test_mistakes_fetch_nothing(server, tmp_path, capsys):
    assert main(["download", "eegmatt", *server.words]) == 2
    assert "Did you mean 'eegmat'" in capsys.readouterr().err
    assert main(["download", "eegmat", *server.words, "data.subjects=[Subject99]"]) == 2
    assert main(["inspect", str(tmp_path), "data=eegmat", *server.words]) == 2
    assert server.asked == []


def test_every_subject_has_checksums():
    counts = {name: sum(len(one.checksums(s)) for s in one.subjects()) for name, one in public_sets().items()}
    assert counts == {"eegmat": 36 * 2, "eegmmidb": 109 * 3}


@pytest.mark.parametrize(("name", "subject"), [("eegmat", "Subject03"), ("eegmmidb", "S002")])
def test_the_checksums_are_those_of_the_published_files(real_data, name, subject):
    checksums = public_sets()[name].checksums(subject)
    assert {file: file_sha256(real_data / name / file) for file in checksums} == checksums
