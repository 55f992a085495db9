import gzip
import json
import subprocess
import sys

import pytest

from cardlb.errors import InputError
from cardlb_simulator.traces.recorded import Request, read_requests

GOOD = {"method": "POST", "target": "/q", "seconds": 1}


def write(folder, *lines):
    path = folder / "requests.jsonl"
    path.write_text("\n".join(line if isinstance(line, str) else json.dumps(line) for line in lines))
    return path


@pytest.mark.parametrize(
    "save",
    [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode("utf-8-sig"))],
)
def test_requests_are_read_in_order_however_the_file_was_saved(tmp_path, save):
    first = {**GOOD, "content_type": "text/plain", "body": "é\u2028\r\n"}
    second = {"method": "put", "target": "/b", "body_base64": "AP8", "seconds": "0.5", "status": 200}
    path = tmp_path / "saved"
    path.write_bytes(save(f"{json.dumps(first, ensure_ascii=False)}\r\n\r\n{json.dumps(second)}\r\n"))
    recorded = read_requests(path)
    assert recorded.requests == (
        Request(b"POST", b"/q", b"text/plain", "é\u2028\r\n".encode()),
        Request(b"PUT", b"/b", b"", b"\0\xff"),
    )
    assert list(recorded.seconds) == [1, 0.5]
    assert 'Ignored "status"' in recorded.notes[-1]


@pytest.mark.parametrize(
    ("target", "sent"),
    [
        ("/a b\r\n?q=é%20[1]#part", b"/a%20b%0D%0A?q=%C3%A9%20[1]"),
        ("https://example.test/a?b", b"/a?b"),
        ("http://example.test?b", b"/?b"),
    ],
)
def test_a_target_is_encoded_as_a_client_would(tmp_path, target, sent):
    recorded = read_requests(write(tmp_path, {"method": "GET", "target": target}))
    assert (recorded.requests[0].target, recorded.seconds) == (sent, None)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"method": "GET"', "not JSON"),
        ("[1]", "not a JSON object"),
        ({"target": "/"}, 'no "method"'),
        ({**GOOD, "method": "GET /"}, "cannot send the method"),
        ({**GOOD, "target": "q"}, "start it with /"),
        ({**GOOD, "content_type": "a\r\nB: c"}, "line end"),
        ({**GOOD, "body": {"a": 1}}, "not a string"),
        ({**GOOD, "body": "\ud800"}, "surrogate"),
        ({**GOOD, "body": "a", "body_base64": "YQ=="}, "keep one"),
        ({**GOOD, "body_base64": "é!"}, "not base64"),
        ({**GOOD, "seconds": None}, "every line or on none"),
        *(({**GOOD, "seconds": bad}, "give a number") for bad in (-1, True, "1,5", float("nan"), 10**400)),
    ],
)
def test_a_bad_line_is_named_with_its_cause(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read_requests(write(tmp_path, GOOD, "", line))


def test_a_missing_file_names_the_right_flag(tmp_path):
    with pytest.raises(InputError, match="after --requests"):
        read_requests(tmp_path / "missing")


def test_standard_input_is_read_without_numba():
    code = (
        "import sys; from cardlb_simulator.traces.recorded import read_requests;"
        "print(len(read_requests('-').requests), 'numba' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], input=json.dumps(GOOD), text=True)
    assert output == "1 False\n"
