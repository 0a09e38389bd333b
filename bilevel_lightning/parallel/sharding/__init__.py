"""One network, and the solver's state for it, spread over the workers with FSDP2. Both kinds of module use it."""
