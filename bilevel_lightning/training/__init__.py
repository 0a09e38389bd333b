"""What both kinds of module need: the base module, sampling, collectives, buffers and kernels."""
