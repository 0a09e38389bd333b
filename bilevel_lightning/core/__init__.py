"""The mathematics, in plain torch. Nothing here knows of Lightning, data loading or process groups."""
