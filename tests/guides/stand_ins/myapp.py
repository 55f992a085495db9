def app(environ, start_response):
    start_response("200 OK", [])
    return [f"{environ['SERVER_SOFTWARE'].partition('/')[0]} served {environ['PATH_INFO']}\n".encode()]
