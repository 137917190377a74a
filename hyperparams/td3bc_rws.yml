extends: td3bc.yml

FetchPush: &fetch
  weighting_kwargs:
    temperature: 0.3
    weighted_losses: [cloning]
FetchPick: *fetch
FetchPush-v4: *fetch
FetchPickAndPlace-v4: *fetch

HandBlockZ: &hand
  hindsight_share: 0.9
HandManipulateBlockRotateZ-v1: *hand
