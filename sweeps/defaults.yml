# Class defaults alone, for as many steps as the tuned configs take.
algos: [td3bc_rws]
config: base.yml
curve_points: 0
seeds: [0, 1, 2]
grids:
  - {tasks: [HandBlockXYZ, HandBlockParallel, HandEggRotate, HandBlockZ, FetchPick], params: {n_timesteps: 10000}}
  - {tasks: [FetchPush]}
  - {tasks: [FetchPush], datasets: [expert-0.1], seeds: [0]}
