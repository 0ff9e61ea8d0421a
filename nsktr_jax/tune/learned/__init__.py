"""The search under learned priors. It works on a small copy of the samples, in NumPy, and compiles nothing."""
