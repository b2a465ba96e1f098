"""What everything else stands on: errors, checks, locks, and what kernels share."""
