# The comparison in docs/results.md, most important cells first.
seeds: [0, 1, 2]
grids:
  - algos: [td3bc, td3bc_rws]
    tasks: [FetchPush, FetchPick, HandBlockZ, HandBlockParallel, HandBlockXYZ, HandEggRotate]
  - algos: [td3bc, td3bc_rws]
    tasks: [FetchPush]
    datasets: [expert-0.3, expert-0.1]
  # The study's two datasets get more seeds.
  - {algos: [td3bc, td3bc_rws], tasks: [FetchPush], datasets: [expert-0.1], seeds: [3, 4, 5, 6, 7, 8, 9]}
  - {algos: [td3bc, td3bc_rws], tasks: [HandBlockZ], seeds: [3, 4]}
  - algos: [td3bc_dw, td3bc_aw, td3bc_gofar, rebrac, rebrac_rws, crr, crr_rws, iql, iql_rws, gcsl, wgcsl, gofar, mcq, mcq_rws]
    tasks: [FetchPush]
  - algos: [td3bc_dw, td3bc_aw, td3bc_gofar, rebrac, rebrac_rws]
    tasks: [HandBlockZ]
    seeds: [0]
  # RWS led with seed 0.
  - {algos: [rebrac, rebrac_rws], tasks: [HandBlockZ], seeds: [1, 2]}
  # Seed 0 had a part in tuning MCQ.
  - {algos: [mcq, mcq_rws], tasks: [HandBlockZ], seeds: [1, 2, 3]}
