"""The caller's arguments, checked and turned into plain batches."""
