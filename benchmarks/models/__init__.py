"""The targets of the benchmarks, each with its truth. The tests use them too."""
