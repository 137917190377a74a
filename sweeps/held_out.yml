# Class defaults on tasks that no rule was made on. Run it in the folder where benchmarks/held_out_data.py ran.
algos: [td3bc_rws]
config: base.yml
curve_points: 0
variants:
  defaults: {}
  fixed: {adapt: false}
grids:
  - {tasks: [FetchSlide-v4], datasets: [fetch_slide.rws]}
  - {tasks: [PointMaze_Medium-v3], datasets: [point_maze.rws]}
