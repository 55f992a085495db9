"""Size-aware dispatching, with no I/O and no clock."""
