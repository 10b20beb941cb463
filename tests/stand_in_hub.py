"""A hub on loopback, which the real huggingface_hub and datasets clients can use."""

import contextlib
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

_API = re.compile(r"/api/(?:models|datasets)/([^/]+/[^/]+)(?:/(revision|tree|paths-info)/([^/]+)/?(.*))?")
_FILE = re.compile(r"(?:/datasets)?/([^/]+/[^/]+)/(resolve)/([^/]+)/(.+)")


def files_of(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


class Hub(ThreadingHTTPServer):
    """`fault(path)` may return a status to answer with, or "drop" to close the connection."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.commits, self.requests, self.fault = {}, [], lambda path: None
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def publish(self, name, files):
        commit = hashlib.sha1(repr(files).encode()).hexdigest()
        self.commits[name, commit] = self.commits[name, "main"] = commit, files
        return commit

    def files_asked_for(self, name):
        return {found[4] for path in self.requests if (found := _FILE.fullmatch(path)) and found[1] == name}

    def go_away(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(path)
        if fault := self.server.fault(path):
            return None if fault == "drop" else self._send(fault, headers={"Retry-After": 0})
        found = _API.fullmatch(path) or _FILE.fullmatch(path)
        if not found or (found[1], "main") not in self.server.commits:
            return self._send(404, headers={"X-Error-Code": "RepoNotFound"})
        name, action, revision, inner = found.groups()
        if (name, revision or "main") not in self.server.commits:
            return self._send(404, headers={"X-Error-Code": "RevisionNotFound"})
        commit, files = self.server.commits[name, revision or "main"]
        if action in (None, "revision"):
            return self._json({"id": name, "sha": commit, "siblings": [{"rfilename": f} for f in files]})
        if action == "paths-info":
            asked = parse_qs(sent.decode()).get("paths", [])
            return self._json([_entry(file, files[file]) for file in asked if file in files])
        below = [file for file in files if not inner or file.startswith(f"{inner}/")]
        if action == "tree" and below:
            return self._json([_entry(file, files[file]) for file in below])
        if inner not in files:
            return self._send(404, headers={"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        content, status = files[inner], 200
        headers = {"X-Repo-Commit": commit, "ETag": f'"{hashlib.sha1(content).hexdigest()}"'}
        if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            content, status = content[int(span[1]) : int(span[2] or len(content)) + 1], 206
        return self._send(status, content, headers)

    do_HEAD = do_POST = do_GET

    def _json(self, value):
        self._send(200, json.dumps(value).encode(), {"Content-Type": "application/json"})

    def _send(self, status, content=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        with contextlib.suppress(ConnectionError):
            self.wfile.write(b"" if self.command == "HEAD" else content)

    def log_message(self, *arguments):
        pass


def _entry(path, content):
    return {"type": "file", "path": path, "size": len(content), "oid": hashlib.sha1(content).hexdigest()}
