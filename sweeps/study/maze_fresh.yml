# Each side's best variant in maze.yml, again on fresh seeds. It needs the same maze.rws.
algos: [td3bc, td3bc_rws]
tasks: [StitchMaze-v0]
datasets: [maze.rws]
config: base.yml
seeds: [0, 1, 2, 3, 4]
curve_points: 0
variants:
  terminate: {terminate_at_goal: true}
  long: {n_timesteps: 9000}
