"""A client's address, as a key."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

_MOST_HOPS = 16
_IPV6_SITE_BYTES = 8  # one machine may take any address of its /64

Network = IPv4Network | IPv6Network


def client_address(peer: bytes, forwarded_for: bytes, trusted: Sequence[Network]) -> bytes:
    """The nearest hop that is no trusted proxy, or else the furthest. Those beyond may be made up."""
    earlier = [hop for hop in map(bytes.strip, forwarded_for.split(b",")) if hop] if trusted else []
    for hop in [peer, *earlier[: -_MOST_HOPS - 1 : -1]]:
        address = _parsed(hop.decode("latin-1"))
        if address is None:
            return hop  # a proxy's own word for its client, such as "unknown"
        plain = (address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address
        if not any(address in network or plain in network for network in trusted):
            break
    return plain.packed[:_IPV6_SITE_BYTES]


def _parsed(hop: str) -> IPv4Address | IPv6Address | None:
    """Some gateways add the client's port, which differs for each of its connections."""
    if hop.startswith("["):
        hop = hop[1:].partition("]")[0]
    elif hop.count(":") == 1:
        hop = hop.partition(":")[0]
    try:
        return ip_address(hop)
    except ValueError:
        return None
