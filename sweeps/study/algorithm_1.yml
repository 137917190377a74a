# Random goals only, as the paper writes it, beside the same agent without weights.
config: ../../examples/paper_algorithm_1.yml
seeds: [0]
curve_points: 0
grids:
  - {algos: [td3bc_rws], tasks: [FetchPush], datasets: [expert-0.1]}
  - {algos: [td3bc], tasks: [FetchPush], datasets: [expert-0.1], params: {weighting_kwargs: null}}
  - {algos: [td3bc_rws], tasks: [HandBlockZ]}
  - {algos: [td3bc], tasks: [HandBlockZ], params: {weighting_kwargs: null}}
