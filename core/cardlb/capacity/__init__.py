"""Where a job can run, and whether now: the workers in use, and what each backend has open."""
