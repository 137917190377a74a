# Class defaults alone, on the two grids.
algos: [iql_rws]
config: base.yml
params: {n_timesteps: 6000}
curve_points: 0
grids:
  - {tasks: [PictureBoard-v0], datasets: [PictureBoard-v0/wandering]}
  - {tasks: [GridMaze-v0], datasets: [GridMaze-v0/wandering]}
