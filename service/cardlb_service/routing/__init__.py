"""From a request to its route, its pool and the ticket that it has there."""
