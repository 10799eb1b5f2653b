"""What surrounds a call: devices, precision, gradients, progress, and work kept for the next."""
