# OGBench's agents with their Zoo configs, for as many steps as a CPU affords.
algos: [gcivl, gciql, hiql, qrl, crl]
seeds: [1]
params: {n_timesteps: 10000}
curve_points: 0
grids:
  - {tasks: [pointmaze-medium-navigate-v0], datasets: [regenerated]}
  - {tasks: [cube-single-play-v0], datasets: [regenerated-300]}
