extends: td3bc.yml
