"""Which posterior solves a batch and where, and the attempts that carry that out."""
