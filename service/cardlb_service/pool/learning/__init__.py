"""Runs the learner beside the proxy, off its event loop."""
