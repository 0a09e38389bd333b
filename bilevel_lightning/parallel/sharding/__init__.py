"""The sharding of one network and of its solver state with FSDP2, for shared and episodic modules alike."""
