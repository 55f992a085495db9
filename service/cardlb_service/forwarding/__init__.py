"""Everything that touches a socket: clients, backends, and the exchange between them."""
