"""The Kubernetes manifests and the systemd unit, against their schemas, each other and the real program."""

import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import typer
import yaml

from cardlb_cli.main import app
from cardlb_loadtest.testbed import Testbed, local_url
from cardlb_service import server
from cardlb_service.config.checks import check_servable
from tests.programs import require

DEPLOY = Path(__file__).parents[2] / "deploy"
RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
}
UNIT = (DEPLOY / "systemd/cardlb.service").read_text()
UNIT_SETTINGS = dict(line.split("=", 1) for line in UNIT.splitlines() if line[:1].isalpha())
SCHEMAS = Path(kubernetes_validate.__file__).parent / "kubernetes-json-schema"
VERSIONS = sorted(path.name[1:].split("-")[0] for path in SCHEMAS.glob("v1.*"))
OLDEST_VERSION = "1.30.0"  # the first with preStop.sleep on by default
DNS_CACHE_S = 30  # CoreDNS as kubeadm sets it up


def names(kind):
    return [name for other, name in RESOURCES if other == kind]


def pod(name):
    return RESOURCES["Deployment", name]["spec"]["template"]["spec"]


def container(name):
    (only,) = pod(name)["containers"]
    return only


def selected(labels):
    templates = {name: RESOURCES["Deployment", name]["spec"]["template"] for name in names("Deployment")}
    return [name for name, each in templates.items() if labels.items() <= each["metadata"]["labels"].items()]


def variables(name):
    return {entry["name"]: entry.get("value", "from-a-secret") for entry in container(name).get("env", [])}


def pre_stop_s(name):
    return container(name)["lifecycle"]["preStop"]["sleep"]["seconds"]


@pytest.fixture
def load(monkeypatch):
    """The config that `cardlb` would serve with, given these arguments and variables."""

    def load(arguments, environment):
        loaded = []
        monkeypatch.setattr(server, "serve", lambda load: loaded.append(check_servable(load())))
        monkeypatch.setattr(os, "environ", environment)
        typer.main.get_command(app).main(arguments, standalone_mode=False)
        monkeypatch.undo()
        return loaded[0]

    return load


@pytest.fixture
def config(load):
    return load(container("cardlb")["args"], variables("cardlb"))


@pytest.mark.parametrize("version", [OLDEST_VERSION, VERSIONS[-1]])
def test_every_resource_fits_its_schema(version):
    for resource in RESOURCES.values():
        assert kubernetes_validate.validate(resource, version, strict=True) == version.removesuffix(".0")
    misspelt = {**RESOURCES["Service", "cardlb"], "spec": {"clusterIp": "None"}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, version, strict=True)


def test_services_and_budgets_select_their_own_pods():
    for name in names("Service"):
        spec = RESOURCES["Service", name]["spec"]
        assert selected(spec["selector"]) == [name]
        assert {port["targetPort"] for port in spec["ports"]} <= {p["name"] for p in container(name)["ports"]}
    for kind in ("Deployment", "PodDisruptionBudget"):
        for name in names(kind):
            assert selected(RESOURCES[kind, name]["spec"]["selector"]["matchLabels"]) == [name]
    fence = RESOURCES["NetworkPolicy", "cardlb-redis"]["spec"]
    assert selected(fence["podSelector"]["matchLabels"]) == ["cardlb-redis"]
    assert selected(fence["ingress"][0]["from"][0]["podSelector"]["matchLabels"]) == ["cardlb"]


@pytest.mark.parametrize("name", names("Deployment"))
def test_pods_are_confined(name):
    spec = pod(name)
    assert spec["enableServiceLinks"] is False
    assert spec["securityContext"]["runAsNonRoot"]
    assert f"USER {spec['securityContext']['runAsUser']}:" in (DEPLOY.parent / "Dockerfile").read_text()
    for each in spec["containers"] + spec.get("initContainers", []):
        assert each["securityContext"]["readOnlyRootFilesystem"]
        assert each["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_the_proxy_takes_its_settings_and_finds_its_services(config):
    # The loader passes over a variable that it does not know.
    for name in variables("cardlb"):
        assert name.removeprefix("CARDLB_").split("__")[0].lower() in config.model_fields_set
    ports = {port["name"]: port["containerPort"] for port in container("cardlb")["ports"]}
    assert ports == {"http": config.port, "admin": config.admin_port}
    assert config.admin_token.get_secret_value() == "from-a-secret"

    (backend,) = (httpx.URL(spec.url) for spec in config.backends)
    assert RESOURCES["Service", backend.host]["spec"]["clusterIP"] == "None"
    assert backend.port == container(backend.host)["ports"][0]["containerPort"]
    redis = httpx.URL(config.redis.get_secret_value())
    assert redis.port == RESOURCES["Service", redis.host]["spec"]["ports"][0]["port"]
    assert (config.policy, config.queue) == ("balanced", "proxy")


def test_the_autoscaler_reads_the_signal_of_the_proxies(config, tmp_path):
    service, secret, scaled = yaml.safe_load_all((DEPLOY / "keda/workers.yaml").read_text())
    assert kubernetes_validate.validate(service, OLDEST_VERSION, strict=True)
    assert selected(service["spec"]["selector"]) == ["cardlb"]
    assert scaled["spec"]["scaleTargetRef"]["name"] == httpx.URL(config.backends[0].url).host
    (trigger,), (source,) = scaled["spec"]["triggers"], secret["spec"]["secretTargetRef"]
    assert trigger["authenticationRef"]["name"] == secret["metadata"]["name"]
    assert container("cardlb")["env"][-1]["valueFrom"]["secretKeyRef"].items() <= source.items()
    url = httpx.URL(trigger["metadata"]["url"])
    assert (url.host.split(".")[0], url.port) == (service["metadata"]["name"], config.admin_port)

    (settings := tmp_path / "cardlb.toml").write_text('admin_token = "t"\nscaling.p99 = 30\n')
    with Testbed() as bed:
        proxy = bed.start_cardlb(bed.start_workers(1), f"--config={settings}")
        bed.wait_ready()
        fields = {"Authorization": "Bearer t", "Host": url.netloc.decode()}
        answer = httpx.get(proxy.admin_url + url.path, headers=fields, trust_env=False).json()
    assert answer[trigger["metadata"]["valueLocation"]] == 1


def test_waiting_bodies_have_a_place_on_disk_and_fit_the_memory(config):
    mounts = {Path(mount["mountPath"]): mount["name"] for mount in container("cardlb")["volumeMounts"]}
    (volume,) = (each for each in pod("cardlb")["volumes"] if each["name"] == mounts[config.temp_dir])
    assert volume["emptyDir"].keys() == {"sizeLimit"}  # with a medium it would be in memory
    assert int(volume["emptyDir"]["sizeLimit"].removesuffix("Gi")) * 2**30 > config.limits.disk_bytes
    memory = container("cardlb")["resources"]["limits"]["memory"]
    assert (
        int(memory.removesuffix("Gi")) * 2**30
        > config.limits.memory_bytes + config.limits.connections * 2**16
    )
    assert f"TMPDIR={config.temp_dir}" in (DEPLOY.parent / "Dockerfile").read_text()
    assert f"Environment=TMPDIR=%C/{UNIT_SETTINGS['CacheDirectory']}" in UNIT


def test_the_unit_is_restarted_after_a_busy_port_but_not_after_a_mistake():
    def exit_code(*flags):
        command = [sys.executable, "-m", "cardlb_cli", "serve", "--backend=127.0.0.1:9", "--port=0", *flags]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert len(ended.stderr.splitlines()) == 1
        return str(ended.returncode)

    final = UNIT_SETTINGS["RestartPreventExitStatus"].split()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert exit_code(f"--admin-port={taken.getsockname()[1]}") not in ["0", *final]
    assert exit_code("--policy=best") in final


def test_no_pod_is_killed_while_it_drains(config):
    assert pod("cardlb")["terminationGracePeriodSeconds"] > pre_stop_s("cardlb") + config.timeouts.drain
    worker_grace_s = pod("cardlb-workers")["terminationGracePeriodSeconds"]
    noticed_s = DNS_CACHE_S + config.discovery_interval + config.discovery_keep
    assert worker_grace_s > pre_stop_s("cardlb-workers") > noticed_s


def test_the_containers_commands_pass_their_probes_without_a_token_or_redis():
    with Testbed() as bed:
        ports = {"cardlb-workers": bed.free_port(), "cardlb": bed.free_port()}
        worker_url = local_url(ports["cardlb-workers"])
        # Only the addresses differ from a pod's, and the last flag of a kind wins.
        local = {
            "cardlb-workers": [f"--port={ports['cardlb-workers']}"],
            "cardlb": ["--port=0", "--admin-host=127.0.0.1", f"--admin-port={ports['cardlb']}"],
        }
        moved = {"cardlb": [f"CARDLB_TEMP_DIR={bed.folder}"]}
        local["cardlb"].append(f"--redis=redis://127.0.0.1:{bed.free_port()}")
        for name, port in ports.items():
            arguments = [
                each.replace("http://cardlb-workers:9000", worker_url) for each in container(name)["args"]
            ]
            command = ["env", *map("=".join, variables(name).items()), *moved.get(name, [])]
            command += [sys.executable, "-m", "cardlb_cli"]
            command += [*arguments, "--host=127.0.0.1", *local[name]]
            bed.start_server(name, command, f"{local_url(port)}/healthz")
            bed.wait_ready()
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                url = local_url(port) + container(name)[probe]["httpGet"]["path"]
                assert httpx.get(url, headers={"Host": "a-pod"}, trust_env=False).status_code == 200


def test_the_units_command_loads_and_has_time_to_drain(load):
    command = UNIT_SETTINGS["ExecStart"].replace("/etc/cardlb", shlex.quote(str(DEPLOY / "systemd")))
    config = load(shlex.split(command)[1:], {})
    assert config.learning.state_file.parent == Path("%S", UNIT_SETTINGS["StateDirectory"])
    assert float(UNIT_SETTINGS["TimeoutStopSec"]) > config.timeouts.drain
    assert int(UNIT_SETTINGS["LimitNOFILE"]) > 2 * config.limits.connections


def test_systemd_accepts_the_unit_and_rates_it_confined(tmp_path):
    require("systemd-analyze")
    unit = tmp_path / "cardlb.service"
    unit.write_text(UNIT.replace("/opt/cardlb/bin", str(Path(sys.executable).parent)))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # An unknown setting only draws a warning.
    assert (verdict.returncode, "cardlb" in verdict.stderr) == (0, False), verdict.stderr
    command = ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]
    assert subprocess.run(command, capture_output=True).returncode == 0
