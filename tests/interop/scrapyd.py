"""Real Scrapyd servers on loopback, with one spider that fetches nothing and takes 20 ms for a page."""

from cardlb_loadtest.testbed import local_url
from tests.programs import require

_PROJECT = """
import time

import scrapy

SPIDER_MODULES = ["shop"]
TELNETCONSOLE_ENABLED = REMOTE_CONTROL_ENABLED = False


class Prices(scrapy.Spider):
    name = "prices"

    def closed(self, reason):
        time.sleep(int(self.pages) * 0.02)
"""
_QUICK_RUNNER = """
import sys
import time

if sys.argv[1] == "list":
    print("prices")
else:
    time.sleep(next(int(each[6:]) for each in sys.argv if each.startswith("pages=")) * 0.02)
"""


def start(bed, port, with_scrapy):
    """Scrapy takes over a second to load for each job. Without it, a job's process only takes its time."""
    folder = bed.folder / f"scrapyd-{port}"
    folder.mkdir()
    (folder / "shop.py").write_text(_PROJECT)
    (folder / "quick.py").write_text(_QUICK_RUNNER)
    (folder / "scrapy.cfg").write_text("[settings]\nshop = shop\n")
    (folder / "scrapyd.conf").write_text(
        f"[scrapyd]\nbind_address = 127.0.0.1\nhttp_port = {port}\nmax_proc = 1\npoll_interval = 0.02\n"
        f"runner = {'scrapyd.runner' if with_scrapy else 'quick'}\n"
    )
    command = ["sh", "-c", 'cd "$0" && exec "$1"', str(folder), require("scrapyd")]
    bed.start_server("scrapyd", command, f"{local_url(port)}/daemonstatus.json")
