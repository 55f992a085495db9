"""What the state of a key's backend means for the requests that carry the key."""

from collections.abc import Sequence

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.routing.keys import digest


def can_serve(home: Backend, takes_slot: bool) -> bool:
    """One that is drained, or only suspected, gets no job, but can still be asked about its tasks."""
    return home.usable or (not takes_slot and (home.healthy or home.suspected))


def returns_soon(home: Backend) -> bool:
    """It is out only because requests failed, or were refused."""
    return home.suspected or (home.healthy and home.enabled)


def why_out(home: Backend) -> str:
    """For a client, so it names no address."""
    if home.trouble:
        return f"it is out since {home.trouble}"
    if home.resting:
        return "it has asked for a pause (Retry-After)"
    return "it is backed off" if home.backed_off else "a connection to it broke"


def substitute(key: bytes, usable: Sequence[Backend]) -> Backend:
    """For a key whose backend is gone. It goes by a hash, so all replicas agree with nothing stored."""
    if not usable:
        raise NoneUsable
    return max(usable, key=lambda backend: digest(key + backend.url.encode()))
