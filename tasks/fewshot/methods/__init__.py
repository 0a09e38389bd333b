"""Published few-shot methods, each written on the public names alone, as a method of your own would be."""
