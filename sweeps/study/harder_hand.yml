# The screen on the three harder hand tasks in docs/study.md: the two shares that won on HandBlockZ, for both sides.
algos: [td3bc, td3bc_rws]
tasks: [HandBlockParallel, HandBlockXYZ, HandEggRotate]
seeds: [100]
test_seed: 2000000
curve_points: 0
params: {n_timesteps: 10000}
variants:
  share 0.8: {hindsight_share: 0.8}
  share 0.9: {hindsight_share: 0.9}
