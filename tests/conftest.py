from hypothesis.internal.conjecture import providers

# Hypothesis mixes constants from whichever of our modules are imported into its examples. Even a derandomized test
# would then depend on the tests that ran before it.
providers._get_local_constants = lambda: providers._local_constants
