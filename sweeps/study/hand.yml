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
      alpha 0.3 decay terminate: {<<: *decay, terminate_at_goal: true}
