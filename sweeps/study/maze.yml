# The screen in the maze in docs/study.md, which has the command that writes maze.rws.
tasks: [StitchMaze-v0]
datasets: [maze.rws]
config: base.yml
seeds: [100, 101, 102]
test_seed: 2000000
curve_points: 0
grids:
  - algos: [td3bc, td3bc_rws]
    variants:
      start: {}
      share 0: {hindsight_share: 0}
      share 0.9: {hindsight_share: 0.9}
      alpha 1: {alpha: 1}
      terminate: {terminate_at_goal: true}
      long: {n_timesteps: 9000}
  - algos: [td3bc_rws]
    variants:
      T 0.3: {weighting_kwargs: {temperature: 0.3}}
      T 0.3 cloning: {weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}}
      skip reached: {weighting_kwargs: {skip_reached: true}}
      resample: {weighting_kwargs: {resample: true}}
      state normalizer: {weighting_kwargs: {normalizer: state, n_normalizer_goals: 4}}
  # As many further tries for the baseline.
  - algos: [td3bc]
    variants:
      alpha 3: {alpha: 3}
      alpha 30: {alpha: 30}
      share 0.2: {hindsight_share: 0.2}
      share 0 alpha 30: {hindsight_share: 0, alpha: 30}
      share 0.9 alpha 30: {hindsight_share: 0.9, alpha: 30}
