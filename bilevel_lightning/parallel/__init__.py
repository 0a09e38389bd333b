"""What workers do together: sums, equal copies, and sharding.

An episodic step, a small shared step and a plain step each take one all-reduce, and a large shared step takes 1 + ⌈rank
/ (1 + probes)⌉. A module that counts its losses' terms takes one more. A vector of more than two million numbers is
summed in place, by a call of its own. If it is the gradient of episodes or of a plain step, it goes in buckets of
about four million, which begin during the last backward pass. Lightning adds one broadcast to each step, and two
more with `max_time`. In a long step the workers also exchange their signals on the host before each micro-batch, so
that they can give it up together.

Under sharding, a worker's flat y is its pieces of the parameters, one after another. FSDP's calls in each pass take the
place of the sums of vectors, and each inner product is one small all-reduce, in a `Space`. FSDP's outermost unit wraps
a whole call of a loss, and not the network. Where several groups of workers each hold a copy, the pieces of a
gradient are also summed over the copies, and inner products stay within one.
"""
