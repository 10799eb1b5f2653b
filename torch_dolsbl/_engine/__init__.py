"""What every solver shares: checks, scaling, chunks, the one loop and the result."""
