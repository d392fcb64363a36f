"""What the benchmarks share: timing, workloads and the baselines to beat."""
