extends: gcsl.yml
