# Every experiment of the paper, on our datasets. docs/experiments.md estimates the cost.
tasks: [FetchPush, FetchPick, HandBlockZ, HandBlockParallel, HandBlockXYZ, HandEggRotate]
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
grids:
  # Table 1
  - algos: [td3bc, rebrac, mcq, crr, iql, gofar, wgcsl, gcsl, td3bc_rws, rebrac_rws, mcq_rws]
  # Table 2
  - algos: [td3bc, td3bc_rws, rebrac, rebrac_rws, mcq, mcq_rws]
    datasets: [expert-0.5, expert-0.3, expert-0.1]
  # The comparison of resampling methods
  - algos: [td3bc_dw, td3bc_aw, td3bc_gofar, td3bc_rws]
