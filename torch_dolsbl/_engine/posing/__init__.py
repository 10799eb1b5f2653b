"""From a batch to the scaled problems that the loop runs."""
