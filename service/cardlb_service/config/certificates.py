"""The TLS settings of both sides. They are Python's defaults, whatever uvicorn's may be."""

import ssl

from cardlb import InputError
from cardlb_service.config.settings import Tls


def listener_context(tls: Tls) -> ssl.SSLContext | None:
    if tls.cert is None:
        return None
    context = _plain(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    try:
        context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        raise InputError(f"cannot load tls.cert and tls.key: {error.strerror}") from None
    return context


def backend_context(tls: Tls) -> ssl.SSLContext:
    try:
        return _plain(ssl.create_default_context(cafile=tls.backend_ca))
    except OSError as error:
        raise InputError(f"cannot load tls.backend_ca {tls.backend_ca}: {error.strerror}") from None


def _plain(context: ssl.SSLContext) -> ssl.SSLContext:
    context.options |= ssl.OP_NO_RENEGOTIATION  # so that a write never has to wait for a read
    return context
