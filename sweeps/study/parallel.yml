# The screen on HandBlockParallel in docs/study.md: does another alpha close the gap to RWS?
algos: [td3bc, td3bc_rws]
tasks: [HandBlockParallel]
seeds: [100, 101, 102]
test_seed: 2000000
curve_points: 0
params: {n_timesteps: 10000}
variants:
  alpha 0.1: {alpha: 0.1}
  alpha 0.3: {alpha: 0.3}
  alpha 0.6: {alpha: 0.6}
