"""A simulated FPGA controller after SmartQCache, and the wires behind it."""
