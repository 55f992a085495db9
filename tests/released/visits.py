"""Starts the proxy on a release's files, and notes what a user sees. The recorder makes the same visits."""

import shutil
import ssl
import tomllib

import trustme
from prometheus_client.parser import text_string_to_metric_families

from .pins import fields, labelled
from .servers import BACKEND_FLAGS, BACKENDS, refusing_address, serve, stage

LEARNING_FLAGS = [*BACKEND_FLAGS, "--state-file=state.npz", "--request-log=requests.jsonl"]
LEARNING_VARIABLES = ["CARDLB_SIZE__QUERY=pages"]
_ESTIMATED = {
    "header": ("GET", "/", {"X-Job-Size": "100", "X-Request-Id": "a", "traceparent": "b"}),
    "query": ("GET", "/?pages=10", {}),
    "route": ("GET", "/reports/987/summary", {}),
    "route of the same family": ("GET", "/reports/987/full", {}),
    "route by another method": ("POST", "/reports/987/summary", {}),
    "route with a long identifier": ("GET", "/thumbs/0badc0ffee.png", {}),
    "new route of a known family": ("GET", "/reports/987/other", {}),
}
# The values of the other labels depend on the run.
_FIXED_LABELS = ("cause", "code", "le", "rank", "size_class")


def visit_restored(release):
    """Saved state, and then every admin route, since what-if and some metrics need learned traffic."""
    variables = [*LEARNING_VARIABLES, "CARDLB_LEARNING__TUNE=false"]
    with stage() as bed, refusing_address() as spare:
        shutil.copy(release / "state.npz", bed.folder)
        with serve(bed, *LEARNING_FLAGS, variables=variables) as proxy:
            state = proxy.admin.get("/v1/state").json()
            for method, target, headers in _ESTIMATED.values():
                proxy.front.request(method, target, headers=headers).raise_for_status()
            proxy.front.get("/", headers={"X-Job-Size": "large"})
            log = proxy.logged(len(_ESTIMATED) + 1)
            metrics, routes = metric_lines(proxy.admin), _call_routes(proxy.admin, spare)
    learning = state["learning"]
    restored = {
        "counts": {"jobs": learning["jobs"], "routes": learning["routes"]},
        "curves": {str(c["source"]): c["fixed"] + c["scale"] * 50 ** c["power"] for c in learning["curves"]},
        "estimates": {name: entry["estimate"] for name, entry in zip(_ESTIMATED, log, strict=False)},
        "speeds": {backend["url"]: backend["speed"] for backend in state["backends"]},
        "tuning": {"source": state["source"], "params": state["params"], "load": learning["load"]},
    }
    return {"restored": restored, "metrics": metrics, "routes": routes, "log": fields(log, "line")}


def visit_configured(release):
    """The config with every setting. Only the addresses are replaced, and its Redis is down."""
    config = release / "config.toml"
    token = tomllib.loads(config.read_text())["admin_token"]
    with stage() as bed, refusing_address() as redis:
        tls = _write_certificates(bed.folder)
        with serve(bed, f"--config={config}", f"--redis=redis://{redis}", tls=tls, token=token) as proxy:
            post, body = proxy.front.post, {"options": {"pages": 13}, "rows": 15}
            replies = {
                "header": post("/?pages=12", headers={"X-Cost": "11"}),
                "query": post("/?pages=12", json=body),
                "json_field": post("/", json=body),
                "content_length": post("/", content=b"x" * 14),
                "first rule": post("/convert/a?pages=12", content=b"x" * 17),
                "another method than the rule's": proxy.front.get("/convert/a?pages=12"),
                "query of a rule": post("/report?rows=16"),
                "json_field of a rule": post("/report", json=body),
                "size of a rule": post("/report"),
                "body_bytes": post("/", content=b"x" * 5001),
            }
            log, state = proxy.logged(len(replies)), proxy.admin.get("/v1/state").json()
            without_token = proxy.admin.get("/v1/state", headers={"Authorization": ""}).status_code
            metrics = metric_lines(proxy.admin)
        saved = (bed.folder / "state.npz").exists()
    served = {
        **{name: state[name] for name in ("policy", "params", "pinned", "queue")},
        "backends": [{name: b[name] for name in ("url", "slots", "speed")} for b in state["backends"]],
        "requests": {
            name: [entry["status"], entry["tag"], entry["estimate"]]
            for name, entry in zip(replies, log, strict=True)
        },
        "names its backend": "X-Cardlb-Backend" in replies["header"].headers,
        "admin without the token": without_token,
        "saves its state": saved,
    }
    shared = labelled("GET /v1/state", fields(state["shared"], ".shared"))
    return {"served": served, "metrics": metrics, "routes": shared}


def _write_certificates(folder):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    issued.private_key_pem.write_to_path(folder / "key.pem")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.configure_trust(context)
    return context


def call_lines(admin, method, route, body=None, name="", case=""):
    """Lines for a call's status, media type and fields."""
    reply = admin.request(method, route.replace("NAME", name), json=body)
    media_type = reply.headers.get("content-type", "").partition(";")[0] if reply.content else "empty"
    found = fields(reply.json()) if "json" in media_type and route != "/openapi.json" else ()
    label = f"{method} {route} ({case})" if case else f"{method} {route}"
    return labelled(label, [f"answers {reply.status_code} {media_type}", *found])


def _call_routes(admin, spare):
    """The lines of each call, and one for each operation in the OpenAPI document."""
    lines = set()

    def call(method, route, body=None, name=spare, case=""):
        lines.update(call_lines(admin, method, route, body, name, case))

    for route in ("/", "/docs", "/openapi.json", "/healthz", "/readyz", "/metrics"):
        call("GET", route)
    for route in ("/v1/state", "/v1/policy", "/v1/backends", "/v1/what-if"):
        call("GET", route)
    call("POST", "/v1/reload")
    lists = {"size_cuts": [0.1, 0.4], "work_limits": [None], "unit": "seconds"}
    call("PUT", "/v1/policy", {"policy": "card", "params": lists})
    call("PUT", "/v1/policy", {"params": {"m_minus": 0.1, "m_plus": 0.4, "c": 0.2}}, case="symbols")
    call("PUT", "/v1/policy", {"policy": "lwl", "params": None}, case="unpinned")
    call("PUT", "/v1/policy", {"policy": "no-such"}, case="unknown")
    call("POST", "/v1/backends", {"url": f"http://{spare}", "slots": 2, "speed": 1.5, "discover": False})
    call("POST", "/v1/backends", {"url": BACKENDS[0]}, case="known")
    call("POST", "/v1/backends/NAME/drain")
    call("POST", "/v1/backends/NAME/enable")
    call("POST", "/v1/backends/NAME/enable", name=BACKENDS[0], case="by URL")
    call("DELETE", "/v1/backends/NAME")
    call("DELETE", "/v1/backends/NAME", case="unknown")
    paths = admin.get("/openapi.json").json()["paths"]
    return lines | {f"OpenAPI has {method.upper()} {path}" for path in paths for method in paths[path]}


def metric_lines(admin):
    """Lines such as `cardlb_requests_total{code} counter` and `cardlb_requests has code=200`."""
    lines = set()
    for family in text_string_to_metric_families(admin.get("/metrics").text):
        for sample in family.samples:
            lines.add(f"{sample.name}{{{','.join(sorted(sample.labels))}}} {family.type}")
            fixed = [f"{name}={value}" for name, value in sample.labels.items() if name in _FIXED_LABELS]
            lines |= labelled(f"{family.name} has", fixed)
    return lines
