extends: mcq.yml
