extends: gcivl.yml
