"""The part of the Hugging Face Hub's HTTP interface that huggingface_hub uses to push and pull small files."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_test_token"
API_PATH = re.compile(r"/api/(?P<kind>model|dataset)s/(?P<repo>[^/]+/[^/]+)/?(?P<action>[^/]*).*")
FILE_PATH = re.compile(r"/(?P<kind>datasets/)?(?P<repo>[^/]+/[^/]+)/resolve/[^/]+/(?P<file>.+)")


def digest(content):
    return hashlib.sha1(content).hexdigest()


class FakeHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        #: The files of each (kind, repository).
        self.repos = {}
        #: What each was created with, the paths of all downloads, and the (status, error code) of the next replies.
        self.private, self.downloads, self.failures = {}, [], []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def head_of(self, key):
        return digest(repr(sorted(self.repos[key].items())).encode())


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, content, status=200, headers=None):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def missing(self, code, headers=None):
        self.reply({"error": code}, 404, {"X-Error-Code": code, **(headers or {})})

    def fail(self, status, code):
        self.reply({"error": code}, status, {"X-Error-Code": code, "Retry-After": 0})

    def do_GET(self):
        path, hub = unquote(urlsplit(self.path).path), self.server
        hub.downloads.append(path)
        if self.command == "HEAD" and hub.failures:
            return self.fail(*hub.failures[0])
        if api := API_PATH.fullmatch(path):
            if (key := (api["kind"], api["repo"])) not in hub.repos:
                return self.missing("RepoNotFound")
            if api["action"] == "tree":
                files = hub.repos[key].items()
                return self.reply(
                    [{"type": "file", "path": name, "size": len(data), "oid": digest(data)} for name, data in files]
                )
            return self.reply({"id": api["repo"], "sha": hub.head_of(key), "private": bool(hub.private.get(key))})
        file = FILE_PATH.fullmatch(path)
        if not file or (key := ("dataset" if file["kind"] else "model", file["repo"])) not in hub.repos:
            return self.missing("RepoNotFound")
        commit = {"X-Repo-Commit": hub.head_of(key)}
        if (content := hub.repos[key].get(file["file"])) is None:
            return self.missing("EntryNotFound", commit)
        return self.reply(content, headers=commit | {"ETag": f'"{digest(content)}"'})

    do_HEAD = do_GET

    def do_POST(self):
        path, hub, body = urlsplit(self.path).path, self.server, self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self.reply({"error": "Invalid username or password."}, 401)
        if hub.failures:
            return self.fail(*hub.failures.pop(0))
        if path == "/api/validate-yaml":
            return self.reply({})
        if path == "/api/repos/create":
            request = json.loads(body)
            kind, repo = request.get("type") or "model", f"{request['organization']}/{request['name']}"
            asked = {"private": True, "public": False}.get(request.get("visibility"), request.get("private"))
            hub.private.setdefault((kind, repo), asked)
            hub.repos.setdefault((kind, repo), {".gitattributes": b""})
            return self.reply({"url": f"{hub.url}/{'datasets/' * (kind == 'dataset')}{repo}"})
        api = API_PATH.fullmatch(path)
        if api["action"] == "preupload":
            files = json.loads(body)["files"]
            return self.reply(
                {"files": [{"path": file["path"], "uploadMode": "regular", "shouldIgnore": False} for file in files]}
            )
        key = (api["kind"], api["repo"])
        for line in map(json.loads, body.splitlines()):
            if line["key"] == "file":
                hub.repos[key][line["value"]["path"]] = base64.b64decode(line["value"]["content"])
        return self.reply({"commitOid": hub.head_of(key), "commitUrl": f"{hub.url}/{api['repo']}/commit/{hub.head_of(key)}"})
