"""The chip solver's loops, which Numba compiles."""
