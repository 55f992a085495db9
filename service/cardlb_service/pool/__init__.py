"""A pool of backends, with its dispatcher, health and learning. It knows jobs as tickets, and no socket."""
