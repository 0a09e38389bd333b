"""The checkpoints of a run, which are written while training continues.

`callback.py` decides when to save, `saver.py` copies the tensors that training may change, and `writer.py` writes them
in a background thread. A solver never modifies a state that it has returned, so on a CPU the solver's state is not
copied. Under sharding the thread has a Gloo process group of its own.
"""
