"""The compiled model of the proxy and its FCFS workers."""
