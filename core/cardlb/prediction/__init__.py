"""A request's features, and the trees that turn them into a size. learning/trainer.py gets them fitted."""
