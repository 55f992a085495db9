"""Docker's `json-file` driver, which wraps each line of another log."""

from cardlb_simulator.traces.table import all_lines
from cardlb_simulator.traces.text_log import LINE


def unwrapped(data: bytes) -> bytes:
    first = data[: 1 << 16].partition(b"\n")[0]
    if not (first.startswith(b'{"log":"') and b'"stream":"std' in first):
        return data
    inner = LINE.str.json_path_match("$.log").fill_null("").str.strip_chars_end("\r\n")
    text: str = all_lines(data).select(inner.str.join("\n")).item()
    return text.encode()
