"""W&B's own client, online, against a stand-in for its server on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import QUICK, record
from shortcuts import Forked


class Server(BaseHTTPRequestHandler):
    """It opens any run, and never answers a request that would store an artifact."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode(errors="replace")
        self.server.requests.append(body)
        if "createArtifact" in body:
            self.server.closing.wait()
            return
        project = {"name": "thzjrc", "entity": {"name": "team"}}
        answers = {
            "upsertBucket": {"upsertBucket": {"bucket": {"id": "1", "name": "chosen", "project": project}}},
            "createRunFiles": {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}},
            "query ArtifactType": {"project": {"artifact": None}},
            "viewer": {"viewer": {"id": "1", "entity": "team", "username": "user"}},
            "bucket(": {"model": {"bucket": None}},
        }
        data = next((answer for word, answer in answers.items() if word in body), {})
        content = json.dumps({"data": data}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        server.requests, server.closing = [], threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


def test_an_upload_that_never_ends_does_not_hold_the_job(store, server):
    variables = {"WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}", "WANDB_API_KEY": "0" * 40}
    online = ("logger=wandb", "logger.mode=online", "logger.timeout_s=2", "logger.id=chosen")
    process = Forked("train", *QUICK, *online, f"data.path={store}", "out=run", variables=variables)
    try:
        assert process.wait(120) == 0 and record("run")["status"] == "finished"
    finally:
        process.kill()
    assert any("createArtifact" in each for each in server.requests)
    assert any("val/loss" in each for each in server.requests)
