extends: rebrac.yml
