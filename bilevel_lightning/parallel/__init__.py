"""What the ranks do together: collectives, consistency checks of replicas, and sharding.

An episodic step, a small shared step and a plain step each take one all-reduce. A large shared step takes 1 + ⌈r / (1 +
probes)⌉, where r is the projection's rank. A module that counts its losses' terms takes one more. A vector of more than
two million elements is summed in place, by a call of its own. If it is the gradient of episodes or of a plain step, it
is sent in buckets of about four million elements, which overlap with the last backward pass. Lightning adds one
broadcast to each step, and two more with `max_time`. In a long step the ranks also exchange their signals on the host
before each micro-batch, so that they can abandon the step together.

Under sharding, a rank's flat y is the concatenation of its local shards of the parameters. FSDP's collectives in each
pass replace the all-reduces of vectors, and each inner product is one small all-reduce, in a `Space`. FSDP's root unit
wraps a whole call of a loss, and not the network. Where several groups of ranks each hold a replica, a gradient's
shards are also summed over the replicas, and inner products stay within one replica.
"""
