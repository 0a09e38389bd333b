"""A model hub on loopback, which serves one repository and can fail in many ways, and a run that fails."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlparse

import huggingface_hub.utils
import lightning
import torch

NAME = "someone/tiny"


class Hub(ThreadingHTTPServer):
    """`faults` maps "commit", "listing", "file" or a file's name to a status, "page", "empty", "drop" or "silence"."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.commits, self.branches, self.faults, self.sent = {}, {}, {}, set()
        self.closing, self.waits = threading.Event(), []  # the pauses that the client would make between its tries

    def publish(self, folder, branch="main"):
        """Makes the folder's files a new commit, and returns that."""
        files = {
            path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
        }
        commit = self.branches[branch] = f"{len(self.commits) + 10:x}" * 40
        self.commits[commit] = files
        return commit


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(urlparse(self.path).path)
        verb, _, rest = path.partition(f"{NAME}/")[2].partition("/")
        revision, _, name = rest.partition("/")
        call = {"tree": "listing", "resolve": "file"}.get(verb, "commit")
        commit = hub.branches.get(revision or "main", revision)
        files, fault = hub.commits.get(commit), hub.faults.get(name) or hub.faults.get(call)
        if fault == "silence":
            hub.closing.wait()
        elif fault in ("page", "empty"):
            self.answer(200, b"<html>Sign in.</html>" if fault == "page" else b"[]")
        elif isinstance(fault, int):
            self.answer(fault)
        elif fault == "drop":
            self.close_connection = True
        elif files is None:
            self.answer(404, **{"X-Error-Code": "RevisionNotFound"})
        elif call == "commit":
            self.answer(200, json.dumps({"id": NAME, "sha": commit}).encode())
        elif call == "listing":
            entries = [{"type": "file", "path": n, "size": len(data), "oid": _oid(data)} for n, data in files.items()]
            self.answer(200, json.dumps(entries).encode())
        elif name in files:
            hub.sent.add(name)
            self.answer(200, files[name], **{"X-Repo-Commit": commit, "ETag": _oid(files[name])})
        else:
            self.answer(404, **{"X-Repo-Commit": commit, "X-Error-Code": "EntryNotFound"})

    do_HEAD = do_GET

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


def _oid(content):
    return hashlib.sha1(content).hexdigest()


@contextmanager
def serving(monkeypatch):
    """Yields a running hub. This process and those that it starts use it, with an empty cache in `hub-cache`."""
    with Hub() as hub:
        url, cache = f"http://127.0.0.1:{hub.server_port}", str(Path("hub-cache").absolute())
        template = url + "/{repo_id}/resolve/{revision}/{filename}"
        settings = {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_CACHE": cache}
        for name, value in settings.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
        monkeypatch.setattr(huggingface_hub.utils._http, "time", SimpleNamespace(sleep=hub.waits.append))
        monkeypatch.setenv("HF_ENDPOINT", url)
        monkeypatch.setenv("HF_HUB_CACHE", cache)
        threading.Thread(target=hub.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield hub
        finally:
            hub.closing.set()
            hub.shutdown()


class Interrupted(Exception):
    pass


class Interrupt(lightning.Callback):
    """Ends a run late in the reverse pass of its first step."""

    def on_train_start(self, trainer, module):
        def interrupt(*_):
            adjoint = Path(trainer.default_root_dir, "states/adjoint.pt")
            if adjoint.exists() and torch.load(adjoint)[0] < 6:
                raise Interrupted

        module.lower.register_forward_pre_hook(interrupt)
