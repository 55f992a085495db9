"""What a backend has just run, and what a job costs where its model or its prompt is not warm."""
