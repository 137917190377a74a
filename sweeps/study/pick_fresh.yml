# Tests a lead that the baseline had on FetchPick with seeds 0 to 2, on ten other seeds.
tasks: [FetchPick]
config: fresh_base.yml
seeds: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
curve_points: 0
grids:
  - algos: [td3bc]
  - algos: [td3bc_rws]
    params:
      weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}
