"""Far tails under censoring."""
