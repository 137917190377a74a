# A Zoo config that sets nothing, so that an agent has its class's defaults.
default:
  policy: MultiInputPolicy
  n_timesteps: 30000
