"""The twin's part in learning: reviews of recent traffic, what-if tables, and the loop in simulated time."""
