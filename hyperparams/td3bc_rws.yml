extends: td3bc.yml

# A quarter of the values' goals are random, and none of the actor's.
FetchPick: &mix
  hindsight_share: 0.375
  logged_share: 0.375
  random_goals: reachable
  actor_random_share: 0.0
FetchPickAndPlace-v4: *mix
HandBlockZ: *mix
HandBlockParallel: *mix
HandBlockXYZ: *mix
HandEggRotate: *mix
HandManipulateBlockRotateZ-v1: *mix
HandManipulateBlockRotateParallel-v1: *mix
HandManipulateBlockRotateXYZ-v1: *mix
HandManipulateEggRotate-v1: *mix

# Half of all goals are random.
FetchPush: &push
  random_goals: reachable
  weighting_kwargs:
    temperature: 0.3
    weighted_losses: [cloning]
FetchPush-v4: *push
