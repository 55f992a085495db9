import json
import uuid

TASKS = set()


def app(environ, start_response):
    task = environ["PATH_INFO"].removeprefix("/tasks/")
    if environ["REQUEST_METHOD"] == "POST":
        TASKS.add(task := uuid.uuid4().hex)
    start_response("200 OK" if task in TASKS else "404 Not Found", [])
    return [json.dumps({"id": task, "state": "done"}).encode()]
