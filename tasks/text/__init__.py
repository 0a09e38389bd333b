"""Learning the data mixture of a language model."""
