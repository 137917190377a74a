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
