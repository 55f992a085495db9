"""Finds from the traffic what makes a job quicker on a backend that has just seen it."""
