extends: td3bc.yml

default:
  weighting_kwargs:
    temperature: 0.5
