"""The run folder: checkpoints, pre-emption, logs and reports.

A checkpoint goes from `keeper.py`, which decides when, through `saving.py`, which copies what training may change, to
the thread in `writer.py`. A solver never alters a state that it has given out, so on a CPU that is not copied. Under
sharding the thread has a Gloo group of its own.
"""
