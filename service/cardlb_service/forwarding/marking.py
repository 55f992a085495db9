"""Gives a pool's marker as much of a request's body as it can use, in a thread if that is much."""

from cardlb.prediction.sample import Sample
from cardlb.warmth.marks import Marks
from cardlb.warmth.reading import is_text
from cardlb_service.forwarding.upload import Upload
from cardlb_service.routing.router import Examined, Route
from cardlb_service.sizing.marker import Marker
from cardlb_service.wire.body_fields import coding_of
from cardlb_service.wire.codings import decoded
from cardlb_service.wire.heads import RequestHead

_MOST_BYTES = 16 * 2**20  # of a body, also once it is decompressed
_MOST_ON_LOOP_BYTES = 256 * 1024


def needs_thread(route: Route, request: RequestHead, upload: Upload) -> bool:
    marker = route.pool.marker
    if not (route.slot and marker.reads_bodies and upload.done and upload.received <= _MOST_BYTES):
        return False
    if upload.first_bytes.startswith(b"--") and not marker.wanted.named:
        return False  # a mere search is not worth reading an uploaded file back
    is_long = upload.spool.on_disk or upload.received > _MOST_ON_LOOP_BYTES
    return bool(coding_of(request)) or (is_long and is_text(upload.first_bytes))


def read(marker: Marker, request: RequestHead, upload: Upload | None, sample: Sample) -> Marks:
    """For a request that needs no thread."""
    if len(sample.start) == sample.length:
        return marker.read(request, sample.start)
    assert upload is not None
    is_short = upload.done and upload.received <= _MOST_ON_LOOP_BYTES and not upload.spool.on_disk
    if is_short and marker.reads_bodies and is_text(sample.start):
        return marker.read(request, upload.spool.contents())
    return marker.read(request, sample.start + sample.end if sample.start.startswith(b"--") else b"")


async def read_in_thread(found: Examined, request: RequestHead, upload: Upload) -> tuple[Examined, Marks]:
    marker, coding = found[0].pool.marker, coding_of(request)
    return found, await upload.spool.examine(
        lambda stored: marker.read(request, decoded(stored.whole(), coding, _MOST_BYTES) or b"")
    )
