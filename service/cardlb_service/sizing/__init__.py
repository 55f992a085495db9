"""From a request to its expected seconds. Plain values go in and come out."""
