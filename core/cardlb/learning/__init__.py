"""Learns sizes, speeds and thresholds from traffic, in the proxy and in simulated time alike."""
