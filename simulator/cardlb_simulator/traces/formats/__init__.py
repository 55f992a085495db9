"""The registry of formats. The content tells them apart, since pipes and rotated logs have no telling names.

To add one, write a module with either function, and list it here:

- `read(data, lines)`, for a syntax of its own. It is given the whole text and its first lines.
- `recognise(table)`, for one that is known by its columns in CSV, JSON Lines or Parquet.

Each returns a Table whose Layout says what the columns mean, or None for any other file.
"""

from cardlb_simulator.traces import parquet
from cardlb_simulator.traces.delimited import open_delimited
from cardlb_simulator.traces.formats import (
    aws,
    caddy,
    combined,
    docker,
    envoy,
    gin,
    haproxy,
    har,
    jmeter,
    k6,
    nginx_json,
    request_log,
    sacct,
    swf,
    traefik,
    w3c,
)
from cardlb_simulator.traces.json_lines import open_json_lines
from cardlb_simulator.traces.options import Options
from cardlb_simulator.traces.source import as_text
from cardlb_simulator.traces.table import Table, first_lines

# In order: the lines of Envoy and Traefik would also pass for the combined format.
_READERS = (
    w3c.read, haproxy.read, aws.read, envoy.read, traefik.read, combined.read, swf.read, sacct.read,
    jmeter.read, gin.read,
)  # fmt: skip
_RECOGNISERS = (
    request_log.recognise, caddy.recognise, traefik.recognise, envoy.recognise, nginx_json.recognise,
    k6.recognise, jmeter.recognise, sacct.recognise,
)  # fmt: skip


def open_table(data: bytes, name: str, encoding: str | None, options: Options, notes: list[str]) -> Table:
    if data.startswith(parquet.MAGIC):
        table = parquet.open_parquet(data, name)
    else:
        data = docker.unwrapped(as_text(data, name, encoding, notes))
        lines = first_lines(data)
        table = (
            har.read(data, lines)
            or open_json_lines(data, lines)
            or next(filter(None, (read(data, lines) for read in _READERS)), None)
            or open_delimited(data, lines, options)
        )
    if table.layout.time_marks:
        return table
    return next(filter(None, (recognise(table) for recognise in _RECOGNISERS)), table)
