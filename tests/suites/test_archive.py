"""Every archive here comes from a server on 127.0.0.1, and goes to a cache of the test's own."""

import hashlib
import io
import socket
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module

import numpy as np
import pooch
import pytest

from problems_jax import catalogue, cec2017, cec2020
from problems_jax.suites.archive import DataArchive

SUITE_2020 = import_module("problems_jax.suites.cec2020")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("UMOEA_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def serve():
    """Serve a zip of these members. Returns its address and hash, and the list of requests."""
    servers = []

    def start(members):
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text)
        requests = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                requests.append(self.path)
                self.send_response(200 if self.path == "/suite.zip" else 404)
                self.end_headers()
                self.wfile.write(content.getvalue())

            def log_message(self, *_):
                pass

        server = HTTPServer(("127.0.0.1", 0), Handler)
        servers.append(server)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/suite.zip"
        return url, hashlib.sha256(content.getvalue()).hexdigest(), requests

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def archive(url, sha256):
    return DataArchive("toy", url, sha256, "code/input data", ("a.txt", "b.txt"))


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


MEMBERS = {
    "old/a.txt": "old",
    "code/input data/a.txt": "A",
    "code/input data/b.txt": "B",
    "code/run.m": "end",
}


def test_archive_is_fetched_once_and_only_its_data_is_kept(serve, cache):
    url, sha256, requests = serve(MEMBERS)
    assert [archive(url, sha256).path(name).read_text() for name in ("a.txt", "b.txt", "a.txt")] == list(
        "ABA"
    )
    assert len(requests) == 1
    assert files_in(cache) == ["toy/data/a.txt", "toy/data/b.txt"]


def test_archive_with_another_hash_leaves_nothing(serve, cache):
    url, _, _ = serve(MEMBERS)
    with pytest.raises(OSError, match=r"could not download the data of toy.*does not match"):
        archive(url, "0" * 64).path("a.txt")
    assert files_in(cache) == []


def test_missing_page_and_missing_member_are_named(serve):
    url, sha256, _ = serve({"other.txt": ""})
    with pytest.raises(OSError, match="404"):
        archive(url + "x", sha256).path("a.txt")
    with pytest.raises(OSError, match=r"has no code/input data/a\.txt"):
        archive(url, sha256).path("a.txt")


def test_offline_error_says_what_to_fetch_and_where_and_that_advice_works(cache):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/suite.zip"
    with pytest.raises(OSError) as error:
        archive(url, "0" * 64).path("a.txt")
    for part in (url, "'code/input data'", str(cache / "toy" / "data"), "UMOEA_DATA"):
        assert part in str(error.value)
    (cache / "toy" / "data" / "a.txt").write_text("by hand")
    assert archive(url, "0" * 64).path("a.txt").read_text() == "by hand"


def test_named_folder_is_used_and_never_falls_back_on_a_download(serve, tmp_path, monkeypatch):
    url, sha256, requests = serve(MEMBERS)
    (tmp_path / "toy" / "data").mkdir(parents=True)
    (tmp_path / "toy" / "data" / "a.txt").write_text("mine")
    monkeypatch.setenv("UMOEA_DATA", str(tmp_path))
    assert archive(url, sha256).path("a.txt").read_text() == "mine"
    with pytest.raises(FileNotFoundError, match=r"UMOEA_DATA is set, but there is no .*b\.txt"):
        archive(url, sha256).path("b.txt")
    assert requests == []


def test_problem_is_built_from_a_download(serve, monkeypatch):
    real = SUITE_2020.ARCHIVE
    url, sha256, _ = serve({f"{real.folder}/{name}": ("2 " * 64 + "\n") * 14 for name in real.files})
    monkeypatch.setattr(SUITE_2020, "ARCHIVE", replace(real, url=url, sha256=sha256))
    assert cec2020("RC55").evaluate(np.ones(64))[0] == 128


@pytest.mark.parametrize(
    ("file", "load"),
    [
        ("cec2017/data/Function1.mat", lambda: cec2017("C01")),
        ("cec2020/data/FunctionRM_feed.txt", lambda: cec2020("RC51")),
    ],
)
def test_damaged_file_is_named(file, load, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1 2 3")
    monkeypatch.setenv("UMOEA_DATA", str(tmp_path))
    with pytest.raises(OSError, match=f"{file.rpartition('/')[2]} is damaged.*Fetch https"):
        load()


def test_catalogue_and_problems_without_tables_need_no_data(tmp_path, monkeypatch):
    monkeypatch.setenv("UMOEA_DATA", str(tmp_path))
    assert len(catalogue.__wrapped__()) == 18 + 24 + 10 + 28 + 57
    assert cec2020("rc44").dim == 30
