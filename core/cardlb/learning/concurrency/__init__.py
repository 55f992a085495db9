"""Learns how each backend runs several jobs, from nothing but when they were sent and when they ended."""
