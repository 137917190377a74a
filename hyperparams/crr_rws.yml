extends: crr.yml
