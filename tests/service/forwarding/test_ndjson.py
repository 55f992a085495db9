"""NDJSON starts as a JSON object does, but it has no fields, so `limits.json_bytes` is not for it."""

import json

import pytest

from cardlb_service.wire import json_fields

LIMIT = 100_000
RECORD = {"model": "big", "text": "}\n{ " * 20, "parts": [{"a": {}}, {"b": 1}]}
LINE = json.dumps(RECORD).encode()


@pytest.fixture
async def post(rig):
    """Returns the reply, and the pool whose backend got the whole body."""
    backends = {"default": await rig.backend(), "big": await rig.backend()}
    await rig.start(
        backends["default"],
        pools={"big": {"backends": [backends["big"].url]}},
        routes=[
            {"path": "/keyed", "affinity": "json:model"},
            {"json": {"model": "big"}, "pool": "big"},
        ],
        limits={"json_bytes": LIMIT},
    )

    async def send(body, chunked, path="/"):
        client = await rig.connect()
        if chunked:
            client.send("POST", path, "Transfer-Encoding: chunked")
            client.write(b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body))
        else:
            client.send("POST", path, body=body)
        status = (await client.reply()).status
        got = [name for name, each in backends.items() if each.requests and each.requests.pop().body == body]
        return status, *got

    return send


@pytest.mark.parametrize("chunked", [False, True])
async def test_it_passes_at_any_length_and_has_no_fields(rig, post, chunked):
    for lines in (2, 2000, 20_000):
        for ending in (b"\n", b"\r\n"):
            for path in ("/", "/keyed"):
                assert await post((LINE + ending) * lines, chunked, path) == (200, "default")
    long_line = json.dumps({"model": "big", "image": "A" * (LIMIT - 100)}).encode() + b"\n"
    assert await post(long_line * 3, chunked) == (200, "default")
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("chunked", [False, True])
async def test_one_object_keeps_its_fields_and_its_limit_however_many_lines_it_has(post, chunked):
    def document(records):
        return json.dumps({"model": "big", "records": [RECORD] * records}, indent=1).encode() + b"\n\n"

    assert await post(document(10), chunked) == (200, "big")
    assert await post(document(1000), chunked) == (413,)
    assert await post(document(1000) * 2, chunked) == (413,)


@pytest.mark.parametrize(
    ("body", "several"), [(b'{"a": 1} \r\n \n{"a": 2}', True), (b'{"a": [{}\n, {} \n]\n}\n ', False)]
)
def test_a_line_may_end_anywhere_in_a_piece(body, several):
    for size in range(1, len(body) + 1):
        watch = json_fields.NdjsonDetector()
        pieces = (body[at : at + size] for at in range(0, len(body), size))
        assert any(map(watch.finds_second_document, pieces)) == several
