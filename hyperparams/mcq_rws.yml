# Settings that are left out take the class's defaults.
default: &default
  policy: MultiInputPolicy
  n_timesteps: 30000

FetchPush: &fetch
  <<: *default
FetchPick: *fetch
FetchPush-v4: *fetch
FetchPickAndPlace-v4: *fetch

HandBlockZ: &hand
  <<: *default
  learning_rate: lin_0.002
  hindsight_share: 0.9
  terminate_at_goal: true
  policy_kwargs:
    goal_input: rotation
HandBlockParallel: *hand
HandBlockXYZ: *hand
HandEggRotate: *hand
HandManipulateBlockRotateZ-v1: *hand
HandManipulateBlockRotateParallel-v1: *hand
HandManipulateBlockRotateXYZ-v1: *hand
HandManipulateEggRotate-v1: *hand
