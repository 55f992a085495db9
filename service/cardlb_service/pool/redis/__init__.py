"""Lets replicas share one ledger and one set of thresholds through Redis."""
