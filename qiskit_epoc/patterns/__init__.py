"""QPulseLib: frequent windows of a circuit, found by convolution."""
