"""The image example, started by its command and used through cardlb."""

import contextlib
import io
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from PIL import Image

from cardlb_loadtest.testbed import Testbed, local_url

RUN = [sys.executable, str(Path(__file__).parents[2] / "examples" / "images" / "run.py")]


def port_flags(port, admin_port, *workers):
    return [f"--port={port}", f"--admin-port={admin_port}", "--worker-ports", *map(str, workers)]


@contextlib.contextmanager
def started():
    with Testbed() as bed:
        ports = [bed.free_port() for _ in range(4)]
        child = bed.start_server("the example", [*RUN, *port_flags(*ports)], f"{local_url(ports[1])}/readyz")
        bed.wait_ready()
        deadline = time.monotonic() + 20
        while "Ctrl-C" not in (output := child.log.read_text()):
            assert time.monotonic() < deadline, output
            time.sleep(0.02)
        (curl,) = (line for line in output.splitlines() if line.startswith("  curl "))
        with httpx.Client(base_url=local_url(ports[0]), trust_env=False, timeout=30) as client:
            yield SimpleNamespace(client=client, child=child, curl=curl)


@pytest.fixture(scope="module")
def client():
    with started() as example:
        yield example.client


def encoded(image, kind="png", **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def halves():
    image = Image.new("RGB", (200, 100), "red")
    image.paste("blue", (100, 0, 200, 100))
    return image


def converted(client, body, **options):
    reply = client.post("/convert", params=options, content=body)
    assert reply.status_code == 200, reply.text
    image = Image.open(io.BytesIO(reply.content))
    assert reply.headers["Content-Type"] == image.get_format_mimetype()
    return image


def test_the_printed_line_works_and_ctrl_c_leaves_nothing():
    with started() as example:
        pasted = subprocess.run(example.curl, shell=True, capture_output=True, text=True, timeout=30)
        assert "x-cardlb-backend" in pasted.stdout.lower(), pasted.stderr
        result = Path(shlex.split(example.curl)[-2])
        with Image.open(result) as image:
            assert (image.format, image.size) == ("WEBP", (400, 300))

        servers = psutil.Process(example.child.process.pid).children(recursive=True)
        assert len(servers) >= 5  # cardlb, and two gunicorns with a worker each
        example.child.process.send_signal(signal.SIGINT)
        assert example.child.process.wait(30) == 0
        assert not any(server.is_running() for server in servers)
        assert not result.parent.exists()
        assert "Traceback" not in example.child.log.read_text()


def test_a_port_in_use_is_named():
    with Testbed() as bed, socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        flags = port_flags(bed.free_port(), bed.free_port(), bed.free_port(), port)
        ended = subprocess.run([*RUN, *flags], capture_output=True, text=True, timeout=30)
    assert ended.returncode == 2
    assert f"cannot use port {port}" in ended.stderr


@pytest.mark.parametrize("kind", ["jpeg", "png", "webp"])
def test_it_resizes_and_converts(client, kind):
    image = converted(client, encoded(halves(), kind), width=100, format=kind)
    assert (image.format, image.size) == (kind.upper(), (100, 50))
    assert image.getpixel((10, 25)) == pytest.approx((255, 0, 0), abs=8)
    assert image.getpixel((90, 25)) == pytest.approx((0, 0, 255), abs=8)


def test_blur_mixes_colours_at_an_edge(client):
    sharp, soft = (converted(client, encoded(halves()), format="png", blur=blur) for blur in (0, 10))
    assert sharp.getpixel((99, 50)) == (255, 0, 0)
    assert soft.getpixel((99, 50)) == pytest.approx((128, 0, 128), abs=12)


def test_transparency_deep_greys_and_rotation_survive(client):
    clear = encoded(Image.new("RGBA", (8, 8)))
    assert converted(client, clear, format="png").getpixel((0, 0))[3] == 0
    assert converted(client, clear).getpixel((0, 0)) == (255, 255, 255)
    grey = encoded(Image.new("I;16", (8, 8), 100 * 257))
    assert converted(client, grey, format="png").getpixel((0, 0)) == pytest.approx((100, 100, 100), abs=1)
    sideways = Image.Exif()
    sideways[0x0112] = 6
    assert converted(client, encoded(halves(), "jpeg", exif=sideways)).size == (100, 200)


def test_a_chunked_upload_is_converted(client):
    body = encoded(halves())
    assert converted(client, iter([body[:50], body[50:]]), width=20).size == (20, 10)


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("width=0", "width must be from 1 to 4096"),
        ("width=4097", "width must be from 1 to 4096"),
        ("width=wide", "width must be a whole number"),
        ("format=gif", "format must be one of jpeg, png, webp"),
        ("blur=nan", "blur must be from 0 to 50"),
        ("blur=", "blur must be a number"),
        ("height=5", "'height' is not an option"),
    ],
)
def test_a_bad_option_is_refused(client, query, reason):
    reply = client.post(f"/convert?{query}", content=encoded(halves()))
    assert reply.status_code == 400
    assert reason in reply.text


@pytest.mark.parametrize(
    ("make_body", "reason"),
    [
        (lambda: b"", "must be a JPEG, PNG or WebP"),
        (lambda: encoded(halves(), "bmp"), "must be a JPEG, PNG or WebP"),
        (lambda: encoded(halves())[:100], "damaged"),
        (lambda: bytes(15 * 2**20), "over 10 MiB"),
        (lambda: encoded(Image.new("1", (5001, 5000))), "more than 25,000,000 pixels"),
        (lambda: encoded(Image.new("1", (1, 1000))), "would be 100 x 100000"),
    ],
)
def test_a_bad_body_is_refused(client, make_body, reason):
    reply = client.post("/convert?width=100", content=make_body())
    assert reply.status_code == 400
    assert reason in reply.text


def test_the_other_routes(client):
    assert [client.get(path).status_code for path in ("/healthz", "/convert", "/other")] == [200, 405, 404]
