# Class defaults alone, for as many steps as the tuned configs take.
algos: [td3bc_rws]
config: base.yml
curve_points: 0
grids:
  - {tasks: [HandBlockZ], seeds: [0, 1, 2], params: &short {n_timesteps: 10000}}
  - {tasks: [HandBlockXYZ, FetchPick], params: *short}
  - {tasks: [FetchPush], datasets: [expert-0.1]}
