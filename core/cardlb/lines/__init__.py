"""A line for each worker, for the policies that choose on arrival."""
