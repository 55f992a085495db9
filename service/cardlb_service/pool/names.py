"""What DNS has said of the backends' names, and the backends that each name therefore stands for.

A worker is identified by its address, even while its name has no other. That is the only identity which all
replicas agree on, whatever answers each has seen before. Nothing here looks a name up.
"""

from collections import Counter
from collections.abc import Iterable

from cardlb_service.config.backend_spec import BackendSpec
from cardlb_service.pool.backend import Discovered


class Names:
    """One serves all pools, so that a name which moves to another pool keeps its addresses."""

    def __init__(self) -> None:
        self.addresses: dict[str, list[str]] = {}  # by the URL with the name; empty if other pools have all
        self.expanded: set[str] = set()  # the URLs whose names have had several addresses at once
        self._last_alone: dict[str, str] = {}  # the address that each had when it last had just one
        self._virtual: set[str] = set()  # those whose only address is another backend's too

    def record(self, url: str, addresses: list[str], several: bool) -> None:
        self.addresses[url] = addresses
        if several:
            self.expanded.add(url)
        if len(addresses) == 1:
            self._last_alone[url] = addresses[0]

    def unresolved(self, spec: BackendSpec) -> bool:
        return spec.url not in self.addresses and spec.discoverable

    def find_virtual_hosts(self, specs: Iterable[BackendSpec]) -> set[str]:
        """Names that share an address and a port may be different workers behind a gateway.

        So each of them is identified by its name. Returns the URLs for which that has changed.
        """
        endpoints = {spec.url: [each.endpoint for each in self._at_addresses(spec)] for spec in specs}
        users = Counter(endpoint for found in endpoints.values() for endpoint in found)
        before = self._virtual
        self._virtual = {
            url for url, found in endpoints.items() if url not in self.expanded and users[found[0]] > 1
        }
        return before ^ self._virtual

    def expand(self, spec: BackendSpec) -> list[BackendSpec]:
        return [spec] if spec.url in self._virtual else self._at_addresses(spec)

    def url_when_alone(self, spec: BackendSpec) -> str | None:
        """The identity of the worker that was the last to have this name to itself."""
        address = self._last_alone.get(spec.url)
        return Discovered.at(address, spec).url if address and spec.discover else None

    def _at_addresses(self, spec: BackendSpec) -> list[BackendSpec]:
        addresses = self.addresses.get(spec.url, []) if spec.discover else []
        alone = spec.url not in self.expanded
        return [Discovered.at(address, spec, alone) for address in addresses] or [spec]
