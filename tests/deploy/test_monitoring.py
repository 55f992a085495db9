"""Holds the alert rules and the dashboard against a real proxy, scraped by a real Prometheus."""

import json
import re
import subprocess
import time
from pathlib import Path

import httpx
import pytest
import yaml

from cardlb_loadtest.testbed import Testbed, local_url
from tests.programs import require

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/cardlb.json").read_text())
PANELS = DASHBOARD["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


RULES = [rule for group in read_yaml("prometheus/alerts.yml")["groups"] for rule in group["rules"]]


def start_prometheus(bed, admin_url, token, replica_url):
    """With the shipped config, but for the address, the paths and the pace."""
    config = read_yaml("prometheus/prometheus.yml")
    config["global"]["scrape_interval"] = "500ms"
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (job,) = config["scrape_configs"]
    job["static_configs"] = [{"targets": [admin_url.removeprefix("http://")]}]
    job["authorization"]["credentials_file"] = "token"
    only_redis = [{"source_labels": ["__name__"], "regex": "cardlb_redis_.*", "action": "keep"}]
    targets = [{"targets": [replica_url.removeprefix("http://")], "labels": {"job": "cardlb"}}]
    config["scrape_configs"].append(
        {"job_name": "replica", "static_configs": targets, "metric_relabel_configs": only_redis}
    )
    (bed.folder / "token").write_text(token)
    (bed.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    port = bed.free_port()
    flags = (
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    bed.start_server("prometheus", [require("prometheus"), *flags], f"{local_url(port)}/-/ready")
    return local_url(port)


@pytest.fixture(scope="module")
def query():
    with Testbed() as bed, httpx.Client(trust_env=False) as http:
        *workers, large = bed.start_workers(3)
        dead = local_url(bed.free_port())
        (bed.folder / "cardlb.toml").write_text(
            'admin_token = "secret"\n[learning]\ntune = false\n'
            "[params.card]\nsize_cuts = [0.002, 0.01]\nwork_limits = [0.01]\n"
            f'[pools.large]\nbackends = ["{large}"]\npolicy = "sjf"\n[pools.dead]\nbackends = ["{dead}"]\n'
        )
        proxy = bed.start_cardlb(workers, "--config", "cardlb.toml")
        # Only a replica tells whether Redis is up.
        replica = bed.start_cardlb(workers, "--queue=worker", f"--redis={dead.replace('http', 'redis')}")
        url = start_prometheus(bed, proxy.admin_url, "secret", replica.admin_url)
        bed.wait_ready()

        http.post(
            f"{proxy.admin_url}/v1/backends/{dead}/drain?pool=dead",
            headers={"Authorization": "Bearer secret"},
        ).raise_for_status()

        def query(expression, pool="default|"):
            expression = expression.replace("$__rate_interval", "1m").replace("$pool", pool)
            answer = http.get(f"{url}/api/v1/query", params={"query": expression}).json()
            assert answer["status"] == "success", answer
            return [each["metric"] for each in answer["data"]["result"]]

        # Some series appear only after an error, or once the proxy has learned from traffic.
        http.get(proxy.url, headers={"X-Job-Size": "bad"})
        deadline = time.monotonic() + 60
        while not query("rate(cardlb_load[1m]) + rate(cardlb_tag_correlation[1m])") or not query(
            "cardlb_redis_up"
        ):
            assert time.monotonic() < deadline, f"nothing was learned, or scraped: {query('up == 0')}"
            for size in ("0.001", "0.003", "0.012") * 5:
                http.get(proxy.url, headers={"X-Job-Size": size}).raise_for_status()
        yield query


@pytest.mark.parametrize(
    "arguments",
    [
        "check config --syntax-only prometheus.yml",
        "check rules --lint-fatal alerts.yml",
        "test rules alerts_test.yml",
    ],
)
def test_promtool_passes(arguments):
    command = [require("promtool"), *arguments.split()]
    done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_fires_in_a_unit_test():
    cases = [
        case for test in read_yaml("prometheus/alerts_test.yml")["tests"] for case in test["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == {rule["alert"] for rule in RULES}


def test_every_metric_named_is_exported(query):
    named = set(re.findall(r"cardlb_\w+", " ".join(QUERIES + [rule["expr"] for rule in RULES])))
    assert named
    assert named - {series["__name__"] for series in query('{job="cardlb"}')} == set()


def test_every_panel_has_data_with_the_labels_of_its_legend(query):
    for panel in PANELS:
        for target in panel["targets"]:
            found = query(target["expr"])
            assert found, target
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(found[0]), target


def test_the_pool_variable_offers_each_pool_and_selects_it_alone(query):
    (variable,) = DASHBOARD["templating"]["list"]
    found = query(variable["query"].removeprefix("query_result"))
    pattern = variable["regex"].strip("/").replace("(?<", "(?P<")
    options = [re.search(pattern, f'{{pool="{series["pool"]}"}} 1 0') for series in found]
    selected = {option["text"]: query('cardlb_info{pool=~"$pool"}', option["value"]) for option in options}
    assert {name: [series.get("pool") for series in each] for name, each in selected.items()} == {
        "default": [None],
        "large": ["large"],
        "dead": ["dead"],
    }


def test_no_panel_mixes_pools():
    assert set(re.findall(r"cardlb_\w+({.*?})?", " ".join(QUERIES))) == {'{pool=~"$pool"}'}


def test_only_the_dead_pool_has_no_backend(query):
    (rule,) = (rule for rule in RULES if rule["alert"] == "CardlbNoBackend")
    assert [series.get("pool") for series in query(rule["expr"])] == ["dead"]


def test_the_panels_use_the_provisioned_data_source():
    (source,) = read_yaml("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {source["uid"]}
