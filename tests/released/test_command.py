"""The `cardlb` command keeps its flags, its variables and the fields of its JSON."""

from cardlb import policy_names

from . import commands, private
from .pins import changed, lost
from .servers import BACKEND_FLAGS, serve, stage


def test_every_flag_is_accepted(release, cardlb):
    """After --help nothing runs, but the rest is still parsed. So a flag that is hidden from it passes."""
    accepted = []
    for line in (release / "flags.txt").read_text().splitlines():
        command, _, flag = line.partition("--")
        if cardlb(*command.split(), "--help", f"--{flag}".replace(" ", "="))[0] == 0:
            accepted.append(line)
    assert accepted == (release / "flags.txt").read_text().splitlines()
    assert cardlb("serve", "--help", "--no-such-flag")[0] == 2


def test_every_policy_keeps_its_name(release):
    assert lost(release / "policies.txt", policy_names()) == []


def test_simulate_and_tune_keep_their_fields(release, cardlb, monkeypatch, tmp_path):
    private.shorten_capacity_search(monkeypatch)
    assert lost(release / "prediction_fields.txt", commands.prediction_fields(cardlb, tmp_path)) == []


def test_loadtest_and_status_keep_their_fields_on_a_tuned_proxy(release, cardlb, tmp_path):
    seen = commands.visit_tuned(cardlb, release, tmp_path)
    pinned = {"policy": "card", "pinned": True, "params": seen["written"]["params"]["card"]}
    assert changed(pinned, seen["status"]) == []
    assert lost(release / "measurement_fields.txt", seen["fields"]) == []


def test_the_flags_of_serve_and_the_variables_of_status_take_effect(cardlb, monkeypatch):
    flags = [*BACKEND_FLAGS, "--policy=lwl", "--slots=3", "--queue=worker"]
    variables = ["CARDLB_ADMIN_TOKEN=only-for-tests", "CARDLB_POLICY=random"]
    with stage() as bed, serve(bed, *flags, variables=variables) as proxy:
        monkeypatch.setenv("CARDLB_ADMIN_PORT", str(proxy.admin.base_url.port))
        # Checked first, so that whatever has the default port is never asked.
        assert "CARDLB_ADMIN_PORT" in cardlb("status", "--help")[1]
        assert cardlb("status")[0] == 2
        monkeypatch.setenv("CARDLB_ADMIN_TOKEN", "only-for-tests")
        state = commands.printed(cardlb, "status")
    assert changed({"policy": "lwl", "queue": "worker", "backends": [{"slots": 3}] * 2}, state) == []
