"""OGBench (Park et al. 2025, "OGBench: Benchmarking Offline Goal-Conditioned RL"): its envs and its datasets."""
