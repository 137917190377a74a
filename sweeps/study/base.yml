# Where the study starts from. Spelled out, so that it does not move with the package's defaults.
default:
  policy: MultiInputPolicy
  n_timesteps: 10000
  hindsight_share: 0.5
  alpha: 10
