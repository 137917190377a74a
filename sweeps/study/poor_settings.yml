# The two settings at which RWS led by most in the screens, again on fresh seeds.
config: base.yml
seeds: [0, 1, 2, 3, 4]
curve_points: 0
grids:
  - algos: [td3bc, td3bc_rws]
    tasks: [FetchPush]
    datasets: [expert-0.1]
    params: {hindsight_share: 0.2}
  - algos: [td3bc]
    tasks: [FetchPush]
    datasets: [expert-0.1]
    params: {hindsight_share: 0.2}
    variants: {alpha 40: {alpha: 40}}
  - algos: [td3bc, td3bc_rws]
    tasks: [HandBlockZ]
  - algos: [td3bc]
    tasks: [HandBlockZ]
    variants: {alpha 0.3: {alpha: 0.3}}
