"""HTTP/1.1 as bytes in and bytes out, with no socket, and no clock but for the Date field."""
