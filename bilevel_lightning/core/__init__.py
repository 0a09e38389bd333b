"""The mathematics, in plain torch. It does not depend on Lightning, data loading or process groups."""
