# Settings that are left out are chosen from the data, or with adapt: false take the class's fixed defaults.
default: &default
  policy: MultiInputPolicy
  n_timesteps: 30000
  learning_rate: lin_0.002

FetchPush: &fetch
  <<: *default
  adapt: false
  policy_kwargs:
    optimizer_kwargs: {weight_decay: 0.0}
FetchPick: *fetch
FetchPush-v4: *fetch
FetchPickAndPlace-v4: *fetch

HandBlockZ: &hand
  <<: *default
  adapt: false
  policy_kwargs:
    goal_input: rotation
    optimizer_kwargs: {weight_decay: 0.0}
HandBlockParallel: *hand
HandBlockXYZ: *hand
HandEggRotate: *hand
HandManipulateBlockRotateZ-v1: *hand
HandManipulateBlockRotateParallel-v1: *hand
HandManipulateBlockRotateXYZ-v1: *hand
HandManipulateEggRotate-v1: *hand

# OGBench
"cube-*": &arm
  <<: *default
  adapt: false
  learning_rate: lin_0.001
  planning: objects
  chunk_size: 5
  cloning_loss: l1
  policy_kwargs:
    net_arch: [256, 256, 256]
    optimizer_kwargs: {weight_decay: 0.0}
"scene-*": *arm
"puzzle-*":
  <<: *arm
  n_timesteps: 15000
