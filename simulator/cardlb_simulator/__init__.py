"""The twin: simulation, trace readers, the tuner and reports."""
