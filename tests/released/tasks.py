"""A worker for the rollout. It echoes bodies, knows only its own tasks, and notes jobs that overlap."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_JOB_SECONDS = 0.01


class TaskWorker(ThreadingHTTPServer):
    """It runs one job at a time, and none while `gate` is shut."""

    request_queue_size = 128

    def __init__(self, gate):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.gate, self.turn = gate, threading.Lock()
        self.tasks, self.overlaps = [], 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.gate.set()
        self.shutdown()
        super().__exit__(*error)

    def run(self, task):
        if not self.turn.acquire(blocking=False):
            self.overlaps += 1
            self.turn.acquire()
        self.gate.wait()
        time.sleep(_JOB_SECONDS)
        self.tasks.append(task)
        self.turn.release()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.run(json.loads(body)["id"])
        self._answer(200, body)

    def do_GET(self):
        known = self.path == "/healthz" or self.path.removeprefix("/tasks/") in self.server.tasks
        self._answer(200 if known else 404, b"")

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
