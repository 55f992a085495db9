"""A pool for large models beside the default one, for tests of the routes that look into bodies."""

CHUNKED = "Transfer-Encoding: chunked"


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class Models:
    def __init__(self, rig):
        self.rig = rig

    async def start(self, *routes, **settings):
        self.default, self.large = await self.rig.backend(), await self.rig.backend()
        pools = {"large": {"backends": [self.large.url]}}
        await self.rig.start(self.default, pools=pools, routes=list(routes), **settings)
        self.url = f"http://127.0.0.1:{self.rig.server.front.port}"
        return self

    async def send(self, body, *fields, chunked=False, path="/"):
        client = await self.rig.connect()
        if not chunked:
            return client.send("POST", path, *fields, body=body)
        return client.send("POST", path, *fields, CHUNKED).write((chunk(body) if body else b"") + chunk(b""))

    async def post(self, body, *fields, **options):
        """The pool whose backend got these very bytes, or the proxy's refusal."""
        reply = await (await self.send(body, *fields, **options)).reply()
        if reply.status != 200:
            return reply.refusal
        name = "large" if reply.get("X-Cardlb-Backend") == self.large.url else "default"
        assert getattr(self, name).requests[-1].body == body
        return name
