"""HTTP/1.1 as the two edges of an exchange, and as a probe."""
