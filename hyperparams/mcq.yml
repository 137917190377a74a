# Settings that are left out are chosen from the data, or with adapt: false take the class's fixed defaults.
default: &default
  policy: MultiInputPolicy
  n_timesteps: 30000

FetchPush: &fetch
  <<: *default
  adapt: false
FetchPick: *fetch
FetchPush-v4: *fetch
FetchPickAndPlace-v4: *fetch

HandBlockZ: &hand
  <<: *default
  adapt: false
  learning_rate: lin_0.002
  gamma: 0.99
  hindsight_share: 1.0
  goal_discount: 0.95
  terminate_at_goal: true
  # A wide policy and strong pseudo-targets keep 20 actions near the data.
  entropy_per_action: 0.5
  lam: 0.55
  only_lower: true
  n_action_samples: 1
  policy_kwargs:
    goal_input: rotation
    critic_layer_norm: true
HandBlockParallel: *hand
HandBlockXYZ: *hand
HandEggRotate: *hand
HandManipulateBlockRotateZ-v1: *hand
HandManipulateBlockRotateParallel-v1: *hand
HandManipulateBlockRotateXYZ-v1: *hand
HandManipulateEggRotate-v1: *hand
