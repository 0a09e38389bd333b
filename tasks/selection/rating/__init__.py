"""The rater of rows: a few parameters over cheap signals, learnt on a sample and then applied to a whole pool."""
