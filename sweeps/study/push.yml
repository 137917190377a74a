# The screen on FetchPush in docs/study.md.
tasks: [FetchPush]
datasets: [expert-0.1]
config: base.yml
seeds: [100]
test_seed: 2000000
curve_points: 0
grids:
  - algos: [td3bc, td3bc_rws]
    variants:
      start: {}
      share 0.8: {hindsight_share: 0.8}
      share 0.2: {hindsight_share: 0.2}
      alpha 2.5: {alpha: 2.5}
      alpha 40: {alpha: 40}
      decay: {learning_rate: lin_0.002}
      logged 0.25: {logged_share: 0.25}
      terminate: {terminate_at_goal: true}
  - algos: [td3bc_rws]
    variants:
      T 0.3: {weighting_kwargs: {temperature: 0.3}}
      T 0.3 cloning: {weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}}
      T 0.3 critic: {weighting_kwargs: {temperature: 0.3, weighted_losses: [critic]}}
      skip reached: {weighting_kwargs: {skip_reached: true}}
      resample: {weighting_kwargs: {resample: true}}
      state normalizer: {weighting_kwargs: {normalizer: state, n_normalizer_goals: 4}}
  # As many further tries for the baseline.
  - algos: [td3bc]
    variants:
      alpha 5: {alpha: 5}
      alpha 20: {alpha: 20}
      share 0.35: {hindsight_share: 0.35}
      share 0.65: {hindsight_share: 0.65}
      share 0.35 alpha 20: {hindsight_share: 0.35, alpha: 20}
      share 0.2 alpha 40: {hindsight_share: 0.2, alpha: 40}
  # The best of each, for longer.
  - algos: [td3bc]
    params: &long {n_timesteps: 30000}
    variants:
      long: {}
      long decay: {learning_rate: lin_0.002}
  - algos: [td3bc_rws]
    params: {<<: *long, weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}}
    variants:
      T 0.3 cloning long: {}
      T 0.3 cloning long decay: {learning_rate: lin_0.002}
