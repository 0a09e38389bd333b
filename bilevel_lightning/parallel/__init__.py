"""What workers do together: sums, equal copies, and sharding."""
