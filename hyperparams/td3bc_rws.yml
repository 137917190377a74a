extends: td3bc.yml

FetchPush: &push
  weighting_kwargs:
    temperature: 0.3
    weighted_losses: [cloning]
FetchPush-v4: *push
