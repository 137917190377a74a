# Does bfloat16 cost any score? Run it on a CPU that has bfloat16 products.
algos: [td3bc_rws]
config: families_base.yml
seeds: [100]
test_seed: 2000000
curve_points: 0
params: {policy_delay: 1}
variants:
  float32: {product_dtype: float32}
  bfloat16: {product_dtype: bfloat16}
grids:
  - tasks: [FetchPick]
    params:
      {n_timesteps: 20000, hindsight_share: 0.4, logged_share: 0.5, alpha: 1.0,
       weighting_kwargs: {temperature: 0.3, weighted_losses: [cloning]}}
  - tasks: [HandBlockZ]
    params: &hand {n_timesteps: 15000, hindsight_share: 0.3, logged_share: 0.6, alpha: 0.2, terminate_at_goal: true}
  # float32 led here with the first seed.
  - {tasks: [HandBlockXYZ], seeds: [100, 101, 102], params: *hand}
