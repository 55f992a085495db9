"""The same five jobs, as each known program would have recorded them."""

import bz2
import io
import json
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from cardlb.errors import InputError
from cardlb_simulator.traces import parquet

ARRIVALS, SIZES = [0, 5, 6, 20, 21], [3, 62, 1, 2, 8]
ZERO = datetime(2026, 5, 17, 23, 59, 50, tzinfo=UTC)
CLF, ISO, SECOND = "[%d/%b/%Y:%H:%M:%S +0000]", "%Y-%m-%dT%H:%M:%S.%fZ", timedelta(seconds=1)
JOBS = [(ZERO + at * SECOND, ZERO + (at + s) * SECOND, s) for at, s in zip(ARRIVALS, SIZES, strict=True)]
JOBS.sort(key=lambda job: job[1])
COMBINED = '"POST /pages?n={s} HTTP/1.1" 200 512 "-" "probe \\"7\\" 9"'


def lines(template, head=""):
    """In the order of their ends, as logs are."""
    rows = (
        template.format(
            start=start, end=end, s=s, ms=s * 1000, n=n, epoch=int(start.timestamp()), CLF=CLF, ISO=ISO
        )
        for n, (start, end, s) in enumerate(JOBS)
    )
    return head + "\n".join(rows) + "\n"


def objects(make):
    return "".join(json.dumps(each) + "\n" for job in JOBS for each in make(*job))


def caddy(spell):
    def make(start, end, s):
        line = {
            "ts": end.timestamp(),
            "request": {"method": "POST", "uri": f"/pages?n={s}"},
            "duration": spell(s),
        }
        return [
            line | {"logger": "http.log.error.log0", "msg": "EOF"},
            line | {"logger": "http.log.access.log0"},
        ]

    return objects(make)


def k6(start, end, s):
    data = {"time": end.isoformat(), "tags": {"method": "POST", "url": f"http://a/pages?n={s}"}}
    return [
        {"type": "Metric", "metric": "http_req_duration", "data": {"type": "trend"}},
        {"type": "Point", "metric": "http_reqs", "data": data | {"value": 1}},
        {"type": "Point", "metric": "http_req_duration", "data": data | {"value": s * 1000}},
    ]


def har(**options):
    entries = [
        {
            "startedDateTime": start.isoformat(),
            "time": s * 1e3,
            "request": {"method": "POST", "url": f"https://a/pages?n={s}"},
        }
        for start, _, s in JOBS
    ]
    others = [entries[0] | {"_fromCache": "disk"}, entries[0] | {"request": {"url": "data:image/png,x"}}]
    return json.dumps({"log": {"version": "1.2", "entries": entries + others}}, **options)


def as_parquet(**columns):
    pl.DataFrame(columns).write_parquet(file := io.BytesIO())
    return file.getvalue()


def go(s):
    return f"{s // 60}m{s % 60}s" if s > 60 else f"{s * 1e6:.0f}\u00b5s" if s == 1 else f"{s}s"


STARTS, _, LENGTHS = map(list, zip(*JOBS, strict=True))
AWS = "192.0.2.7:5 192.0.2.8:80 0.001 {s}.000 0.000 200 200 9 9 "
AWS += '"POST https://a:443/pages?n={s} HTTP/2.0" "x y" - -'
SACCT = "{n}|fit|{start:%FT%T}|{start:%FT%T}|{clock}|CANCELLED by 7|\n"
SACCT += "{n}.0|fit|{start:%FT%T}|{start:%FT%T}|{clock}|FAILED|"
WITH_REQUESTS = {
    "Traefik": lines("::1 - - {start:{CLF}} " + COMBINED + ' {n} "web@file" "http://192.0.2.8:80" {ms}ms'),
    "Traefik, JSON": objects(
        lambda start, end, s: [
            {"level": "warn", "msg": "slow", "time": end.isoformat()},
            {
                "Duration": s * 10**9,
                "StartUTC": f"{start:%FT%T}.000000000Z",
                "RequestMethod": "POST",
                "RequestPath": f"/pages?n={s}",
            },
        ]
    ),
    "ALB": lines("h2 {end:{ISO}} app/a/1 " + AWS + ' arn "Root=1" "a" "-" 0 {start:{ISO}} "forward" "-" "-"')
    + f'h2 {ZERO:{ISO}} app/a/1 192.0.2.7:5 - -1 -1 -1 503 - 9 9 "GET https://a:443/ HTTP/2.0" "x" - -\n',
    "classic ELB": lines("{start:{ISO}} front " + AWS),
    "IIS": lines(
        "#Fields: date time cs-method cs-uri-stem cs-uri-query time-taken\n"
        "{end:%F %T} POST /pages n={s} {ms}",
        "#Software: Microsoft Internet Information Services 10.0\n",
    ).replace(
        "cs-uri-query time-taken\n2026-05-17 23:59:57 POST /pages n=1 1000",
        "time-taken cs-uri-query\n2026-05-17 23:59:57 POST /pages 1000 n=1",
    ),
    "CloudFront": lines(
        "{end:%F\t%T}\tPOST\t/pages\ta b\tn={s}\t{s}.000",
        "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs(User-Agent) cs-uri-query time-taken\n",
    ),
    "Ollama": "llama_model_loader: - kv 1: size = 4096\n" * 1500
    + "".join(
        f"May 17 box ollama[9]: [GIN] {end:%Y/%m/%d - %T} |\x1b[97;42m 200 \x1b[0m| {go(s):>12} | ::1 |"
        f'\x1b[97;46m POST \x1b[0m "/pages?n={s}"\n'
        for _, end, s in JOBS
    ),
    "k6, CSV": lines(
        "http_req_waiting,{end:%s},7.000000,POST,http://a/\n"
        "http_req_duration,{end:%s},{ms}.000000,POST,http://a/pages?n={s}",
        "metric_name,timestamp,metric_value,method,url\n",
    ),
    "k6, JSON": objects(k6),
    "HAR": har(),
    "HAR, indented": har(indent=2),
    "nginx, JSON": objects(
        lambda start, end, s: [
            {
                "time": end.isoformat(),
                "request": f"POST /pages?n={s} HTTP/1.1",
                "request_time": f"{s}.000",
                "upstream_response_time": f"0.000, - : {s}.000" if s > 5 else f"{s}.000",
            }
        ]
    ),
    "nginx": lines("::1 - - {end:{CLF}} " + COMBINED + " rt={s}.000"),
    "Caddy": caddy(float),
    "Caddy, nano": caddy(lambda s: s * 10**9),
    "Caddy, string": caddy(go),
    "Parquet": as_parquet(
        arrival=STARTS,
        duration=[s * SECOND for s in LENGTHS],
        tags=[[1]] * 5,
        request=[{"method": "POST", "url": f"/pages?n={s}"} for s in LENGTHS],
    ),
}
WITH_REQUESTS["Ollama in Docker"] = "".join(
    json.dumps({"log": line, "stream": "stdout"}, separators=(",", ":")) + "\n"
    for line in WITH_REQUESTS["Ollama"].splitlines(keepends=True)
)
OTHERS = {
    "nginx, with a tunnel and escapes": lines(
        '::1 - - {end:{CLF}} "GET /?q=\\"a\\" HTTP/1.1" 200 5 "-" "-" {s}.000'
    )
    + f'::1 - - {ZERO:{CLF}} "GET /ws HTTP/1.1" 101 5 "-" "-" 590.000\n'
    + f'::1 - - {ZERO:{CLF}} "-" 408 - "-" "-" 20.000',
    "JMeter, numbered labels": lines(
        "{epoch}000,{ms},find-{n},u{n}", "timeStamp,elapsed,label,threadName\n"
    ).replace("find-0", "find"),
    "JMeter": lines(
        "{epoch}000,{ms},page,OK,5\n{epoch}000,7,page-0,OK,5\n"
        '{epoch}000,{ms},all,"Number of samples in transaction : 1, x",0',
        "timeStamp,elapsed,label,responseMessage,Latency\n",
    ),
    "JMeter, XML": lines(
        '<httpSample t="{ms}" lt="5" ts="{epoch}000" lb="a" rm="OK">\n'
        '  <httpSample t="7" ts="{epoch}000" lb="b"/>\n</httpSample>',
        '<?xml version="1.0"?>\n<testResults version="1.2">\n',
    ),
    "sacct": "JobID|JobName|Submit|Start|Elapsed|State|\n"
    + "\n".join(
        SACCT.format(n=n, start=at, clock=f"00:{s // 60:02}:{s % 60:02}") for n, (at, _, s) in enumerate(JOBS)
    )
    + f"\n9|late|{ZERO:%FT%T}|Unknown|00:00:00|PENDING|\n",
    "sacct, aligned": lines(
        "{n:<12} {start:%FT%T} {s:>10}\n{n}.batch      {start:%FT%T} {s:>10}",
        "JobID                     Submit ElapsedRaw\n------------ ------------------- ---------- \n",
    ),
    "SWF, with a line for the whole": lines(
        "\n".join(
            f"{{n}} {{epoch}} 0 {run} 1 -1 -1 1 -1 -1 {status}" + " -1" * 7
            for run, status in [("{s}", 1), (1, 2), (9, 3)]
        )
    ),
    "SWF, with only the runs": lines(
        "\n".join(
            f"{{n}} {{epoch}} 0 {run} 1 -1 -1 1 -1 -1 {status}" + " -1" * 7
            for run, status in [(0, 2), ("{s}", 4)]
        )
    ),
    "Parquet of numbers": as_parquet(ts=[int(each.timestamp() * 1000) for each in STARTS], size_s=LENGTHS),
    "bzip2 -1": bz2.compress(lines("{epoch},{s}", "arrival,size_s\n").encode(), 1),
}


def assert_the_five(trace):
    assert trace.in_seconds
    assert (trace.sizes.round(6).tolist(), trace.arrivals.round(2).tolist()) == (SIZES, ARRIVALS)


@pytest.mark.parametrize("name", [*WITH_REQUESTS, *OTHERS])
def test_it_is_read_with_no_options(read, name):
    trace = read((WITH_REQUESTS | OTHERS)[name], _with_requests=True)
    assert_the_five(trace)
    if name in WITH_REQUESTS:
        assert trace._requests.rows() == [("POST", f"/pages?n={size}") for size in SIZES]


@pytest.mark.parametrize("name", ["k6, CSV", "sacct"])
def test_the_case_of_a_header_does_not_matter(read, name):
    header, _, rows = (WITH_REQUESTS | OTHERS)[name].partition("\n")
    assert_the_five(read(f"{header.upper()}\n{rows}"))


def test_another_table_with_a_job_id_is_not_taken_for_saccts(read):
    assert_the_five(read(lines("1.{n},{epoch},{s}", "job_id,start,elapsed\n"), size_unit="s"))


@pytest.mark.parametrize("moment", ["start", "end"], ids=["Apache", "gunicorn"])
@pytest.mark.parametrize("request_", [COMBINED, '"GET / HTTP/1.0" 200 512'], ids=["combined", "common"])
def test_a_bare_number_needs_its_unit_and_the_order_of_lines_tells_the_rest(read, moment, request_):
    log = lines(f"::1 - - {{{moment}:{{CLF}}}} {request_} {{ms}}000")
    with pytest.raises(InputError, match=r"such as '3000000'.*--size-unit us"):
        read(log)
    assert_the_five(read(log, size_unit="us"))


def test_of_several_bare_numbers_one_must_be_named(read):
    log = lines("::1 - - {start:{CLF}} " + COMBINED + " **{s}/{ms}000**")
    with pytest.raises(InputError, match="--size-column"):
        read(log)
    assert_the_five(read(log, size_column=2, size_unit="us"))


@pytest.mark.parametrize(
    ("content", "cause", "options"),
    [
        (
            lines("{epoch},bytes,9\n{epoch},took,{s}", "time,name,value\n"),
            "'bytes', 'took'.*--only",
            {"only": "name=t*", "size_unit": "s"},
        ),
        (lines("{epoch},{ms}", "start,duration\n"), "hardly seconds.*--size-unit", {"size_unit": "ms"}),
        (caddy(lambda s: s * 1000), "duration_format", {"size_unit": "ms"}),
        (lines("{end:%F %T} {ms}", "#Fields: date time time-taken\n"), "--size-unit ms", {"size_unit": "ms"}),
    ],
    ids=["metrics", "no unit", "Caddy", "W3C"],
)
def test_where_rows_or_units_are_unclear_it_asks(read, content, cause, options):
    with pytest.raises(InputError, match=cause):
        read(content)
    assert_the_five(read(content, **options))


def test_caddys_milliseconds_show_in_their_size(read):
    assert sorted(read(caddy(lambda s: s)).sizes) == pytest.approx(sorted(size / 1000 for size in SIZES))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (har()[:-9], {}, "HAR, but is cut short"),
        ('{"log": {"entries": []}}', {}, "no entries"),
        (OTHERS["Parquet of numbers"][:-9], {}, "Parquet, but cut short"),
        ("#Fields: date time\n2026-01-01 00:00:00\n", {}, "time-taken"),
        ("JobID State\n----- -----\n1     DONE\n", {}, "--format JobID,Submit,Elapsed"),
        ("JobName|Submit|Elapsed\nbatch|2026-01-01T00:00:00|00:00:05\n", {}, "no JobID"),
        ('{"status": 200, "size": 220, "resp_time": 0.125}', {}, "several columns could be the size"),
        ("size,kind\n1,a\n", {"only": "kind"}, "COLUMN=VALUE"),
        ("size,kind\n1,a\n", {"only": "sort=a"}, "no column 'sort'"),
        ("size,kind\n1,a\n", {"only": "kind=b"}, "no row of the trace is a job"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_mistakes_name_their_cause(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_parquet_has_a_limit_of_rows(read, monkeypatch):
    monkeypatch.setattr(parquet, "MAX_ROWS", 4)
    with pytest.raises(InputError, match="the limit is 4"):
        read(OTHERS["Parquet of numbers"])
