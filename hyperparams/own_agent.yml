# For a registered agent that has no file here. Its other settings are its class's, or are chosen from the data.
default:
  policy: MultiInputPolicy
  n_timesteps: 30000
