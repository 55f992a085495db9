"""A pool with too much to do: its tenants, its deadlines, and what a refused client is told."""
