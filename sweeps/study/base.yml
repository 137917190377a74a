# Where the study starts from. Spelled out, so that it does not move with the package's defaults.
default:
  policy: MultiInputPolicy
  n_timesteps: 10000
  hindsight_share: 0.5
  alpha: 10

HandBlockZ:
  policy: MultiInputPolicy
  n_timesteps: 10000
  hindsight_share: 0.9
  alpha: 0.03
  policy_delay: 1
  policy_kwargs:
    goal_input: rotation
