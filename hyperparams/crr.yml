# Settings that are left out are chosen from the data, or with adapt: false take the class's fixed defaults.
default: &default
  policy: MultiInputPolicy
  n_timesteps: 30000
  learning_rate: lin_0.002

FetchPush: &fetch
  <<: *default
  adapt: false
FetchPick: *fetch
FetchPush-v4: *fetch
FetchPickAndPlace-v4: *fetch

HandBlockZ: &hand
  <<: *default
  adapt: false
  hindsight_share: 0.9
  policy_kwargs:
    goal_input: rotation
HandBlockParallel: *hand
HandBlockXYZ: *hand
HandEggRotate: *hand
HandManipulateBlockRotateZ-v1: *hand
HandManipulateBlockRotateParallel-v1: *hand
HandManipulateBlockRotateXYZ-v1: *hand
HandManipulateEggRotate-v1: *hand
