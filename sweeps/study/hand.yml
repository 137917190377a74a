# The screen on HandBlockZ in docs/study.md.
tasks: [HandBlockZ]
config: base.yml
seeds: [100]
test_seed: 2000000
curve_points: 0
grids:
  - algos: [td3bc, td3bc_rws]
    variants:
      start: {}
      share 0.5: {hindsight_share: 0.5}
      logged 0.5: {hindsight_share: 0.4, logged_share: 0.5}
      alpha 0.3: {alpha: 0.3}
      alpha 1: {alpha: 1}
      alpha 0.3 decay: &decay {alpha: 0.3, learning_rate: lin_0.002}
      alpha 0.3 decay share 1: {<<: *decay, hindsight_share: 1}
      alpha 0.3 decay terminate: &best {<<: *decay, terminate_at_goal: true}
  # From the best of those: RWS's own options, and as many further tries for the baseline.
  - algos: [td3bc_rws]
    params: *best
    variants:
      best T 0.3: {weighting_kwargs: {temperature: 0.3}}
      best T 0.3 cloning: {weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}}
      best T 0.3 share 0.7: {hindsight_share: 0.7, weighting_kwargs: {temperature: 0.3}}
      best skip reached: {weighting_kwargs: {skip_reached: true}}
      best resample: {weighting_kwargs: {resample: true}}
      best state normalizer: {weighting_kwargs: {normalizer: state, n_normalizer_goals: 4}}
  - algos: [td3bc]
    params: *best
    variants:
      best alpha 0.1: {alpha: 0.1}
      best alpha 0.6: {alpha: 0.6}
      best alpha 1.5: {alpha: 1.5}
      best share 0.7: {hindsight_share: 0.7}
      best share 0.8: {hindsight_share: 0.8}
      best share 1: {hindsight_share: 1}
